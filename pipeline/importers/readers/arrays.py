"""Files of named arrays, as MATLAB and NumPy save them."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from flight.errors import InputError, check_readable
from pipeline.importers.readers.source import (
    MAX_FILE_BYTES,
    MAX_NESTING,
    MAX_SAMPLES,
    Column,
    Table,
    unknown,
)

FIELD = re.compile(r"([^\[]+)(?:\[(\d+),:\]|\[:,(\d+)\])?")
MAX_ELEMENTS = 4 * MAX_SAMPLES
MAX_VARIABLES, LISTED_SERIES = 100_000, 40
NUMBER_KINDS = "biuf"


class ArraySource(ABC):
    """A field is `name`, `struct.name`, a row `name[0,:]` or a column `name[:,0]`."""

    def __init__(self, path: Path, format_name: str) -> None:
        self._path, self._format_name = path, format_name
        check_readable(path, MAX_FILE_BYTES)
        self._arrays: dict[str, Any] = {}
        self._shapes: dict[str, tuple[int, ...]] = {}

    @abstractmethod
    def _load(self, name: str) -> Any:
        """Return an array that is listed and not yet read."""

    def contents(self) -> list[Table]:
        """Return each series, taking a matrix's longer side as time."""
        fields = []
        for name, shape in self._shapes.items():
            if len(shape) == 1:
                fields.append(name)
            elif len(shape) == 2:
                form = "[{},:]" if shape[0] <= shape[1] else "[:,{}]"
                fields += [name + form.format(n) for n in range(min(*shape, LISTED_SERIES))]
        return [Table(None, None, fields)]

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return the named vectors."""
        return [self._vector(field) for field in fields]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # the libraries raise a dozen kinds for a broken file
            raise InputError(
                f"{self._path} is damaged or not a {self._format_name} file; save it again."
            ) from error

    def _check_size(self, name: str, shape: tuple[int, ...]) -> None:
        if name.count(".") > MAX_NESTING or len(self._shapes) > MAX_VARIABLES:
            raise InputError(
                f"{self._path} is nested over {MAX_NESTING} deep, or has over {MAX_VARIABLES} "
                "variables; save only the flight's."
            )
        if math.prod(shape) > MAX_ELEMENTS:
            raise InputError(f"{name} in {self._path} has over {MAX_ELEMENTS} numbers; split it.")

    def _array(self, name: str) -> Any:
        if name not in self._shapes:
            raise unknown(self._path, "numeric variable", name, self._shapes)
        if name not in self._arrays:
            self._check_size(name, self._shapes[name])
            with self._reading():
                self._arrays[name] = np.squeeze(self._load(name))
        return self._arrays[name]

    def _vector(self, field: str) -> Column:
        match = FIELD.fullmatch(field if field in self._shapes else field.replace(" ", ""))
        if not match:
            raise InputError(f"Write the field {field!r} as name, name[0,:] or name[:,0].")
        name, row, column = match.groups()
        values = self._array(name)
        shape, index = values.shape, row or column
        if index and values.ndim == 2:
            rows = values if row else values.T
            # Far more samples than signals: the other way round is a transposed matrix.
            values = rows[int(index)] if int(index) < len(rows) <= rows.shape[1] else values
        elif index and int(index) > 0:
            values = values[None]
        if values.ndim != 1:
            raise InputError(
                f"{field} is not a series of numbers in {self._path}, where {name} has the shape "
                f"{shape}; choose a row as {name}[0,:] or a column as {name}[:,0]."
            )
        return Column(values.astype(np.float64))
