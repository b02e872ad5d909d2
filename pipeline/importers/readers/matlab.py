"""MATLAB files, version 7.3 (HDF5) included."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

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


class MatSource:
    """A field is `name`, `struct.name`, a row `name[0,:]` or a column `name[:,0]`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        check_readable(path, MAX_FILE_BYTES)
        self._arrays: dict[str, Any] = {}
        self._shapes: dict[str, tuple[int, ...]] = {}
        with self._reading():
            if h5py.is_hdf5(path):
                with h5py.File(path) as file:
                    self._list_group(file, "")
            else:
                for name, shape, _ in whosmat(str(path)):
                    self._check_size(name, shape)
                self._list_struct(loadmat(str(path), simplify_cells=True), "")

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
        except Exception as error:  # scipy and h5py raise a dozen kinds for a broken file
            raise InputError(
                f"{self._path} is damaged or not a MATLAB file; save it again."
            ) from error

    def _check_size(self, name: str, shape: tuple[int, ...]) -> None:
        if name.count(".") > MAX_NESTING or len(self._shapes) > MAX_VARIABLES:
            raise InputError(
                f"{self._path} is nested over {MAX_NESTING} deep, or has over {MAX_VARIABLES} "
                "variables; save only the flight's."
            )
        if math.prod(shape) > MAX_ELEMENTS:
            raise InputError(f"{name} in {self._path} has over {MAX_ELEMENTS} numbers; split it.")

    def _list_struct(self, members: dict[str, Any], prefix: str) -> None:
        for key, value in members.items():
            name = prefix + key
            self._check_size(name, ())
            if isinstance(value, dict):
                self._list_struct(value, f"{name}.")
            elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
                self._arrays[name], self._shapes[name] = value, value.shape

    def _list_group(self, group: Any, prefix: str) -> None:
        for key in group:
            # Links and outside storage would read other files.
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue
            name, item = prefix + key, group[key]
            self._check_size(name, ())
            if isinstance(item, h5py.Group):
                self._list_group(item, f"{name}.")
            elif item.dtype.kind in "biuf" and not (item.external or item.is_virtual):
                # HDF5 lists MATLAB's dimensions backwards.
                self._shapes[name] = tuple(size for size in item.shape[::-1] if size != 1)

    def _array(self, name: str) -> Any:
        if name not in self._shapes:
            raise unknown(self._path, "numeric variable", name, self._shapes)
        if name not in self._arrays:
            self._check_size(name, self._shapes[name])
            with self._reading(), h5py.File(self._path) as file:
                self._arrays[name] = np.squeeze(file[name.replace(".", "/")][()].T)
        return self._arrays[name]

    def _vector(self, field: str) -> Column:
        match = FIELD.fullmatch(field.replace(" ", ""))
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
