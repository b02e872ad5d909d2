"""MATLAB files up to version 7."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from flight.errors import InputError, check_readable, nearest
from pipeline.importers.source import MAX_FILE_BYTES, Column

FIELD = re.compile(r"([^\[]+)(?:\[(\d+),:\]|\[:,(\d+)\])?")


def _flatten(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            yield prefix + name, value


class MatSource:
    """A field is `name`, `struct.name`, a row `name[0,:]` or a column `name[:,0]`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        check_readable(path, MAX_FILE_BYTES)
        try:
            self._variables = dict(_flatten(loadmat(str(path), simplify_cells=True)))
        except NotImplementedError as error:
            raise InputError(f"{path} is a v7.3 file; save it in MATLAB with '-v7'.") from error
        except Exception as error:  # scipy raises a dozen kinds for a broken file
            raise InputError(f"{path} is damaged or not a MATLAB file; save it again.") from error

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return the named vectors."""
        return [self._vector(field) for field in fields]

    def _vector(self, field: str) -> Column:
        match = FIELD.fullmatch(field.replace(" ", ""))
        if not match:
            raise InputError(f"Write the field {field!r} as name, name[0,:] or name[:,0].")
        name, row, column = match.groups()
        if name not in self._variables:
            raise InputError(
                f"{self._path} has no variable {name!r} (the nearest: "
                f"{nearest(name, self._variables, 3) or 'none'}); check --map."
            )
        values = np.asarray(self._variables[name])
        shape, index = values.shape, row or column
        if index and values.ndim == 2:
            rows = values if row else values.T
            # Far more samples than signals: the other way round is a transposed matrix.
            values = rows[int(index)] if int(index) < len(rows) <= rows.shape[1] else values
        elif index and int(index) > 0:
            values = values[None]
        if values.ndim != 1 or values.dtype.kind not in "biuf":
            raise InputError(
                f"{field} is not a series of numbers in {self._path}, where {name} has the shape "
                f"{shape}; choose a row as {name}[0,:] or a column as {name}[:,0]."
            )
        return Column(values.astype(np.float64))
