"""Files of named arrays: NumPy (.npy, .npz) and MATLAB (.mat, with version 7.3 in HDF5)."""

import math
import re
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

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
    unknown_name_error,
)
from pipeline.system.workers import run_isolated

FIELD = re.compile(r"([^\[]+)(?:\[(\d+),:\]|\[:,(\d+)\])?")
MAX_ELEMENTS = 4 * MAX_SAMPLES
MAX_VARIABLES, LISTED_SERIES = 100_000, 40
NUMBER_KINDS = "biuf"

# The name of the one array in an .npy file.
ONLY_ARRAY = "data"

# The timeout for reading a MATLAB file, which grows by as much again for each 100 MB.
TIMEOUT_S, TIMEOUT_BYTES = 30.0, 100e6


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
            raise unknown_name_error(self._path, "numeric variable", name, self._shapes)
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
            # Time must be the longer side. Otherwise the field has rows and columns swapped.
            values = rows[int(index)] if int(index) < len(rows) <= rows.shape[1] else values
        elif index and int(index) > 0:
            values = values[None]
        if values.ndim != 1:
            raise InputError(
                f"{field} is not a series of numbers in {self._path}, where {name} has the shape "
                f"{shape}; choose a row as {name}[0,:] or a column as {name}[:,0]."
            )
        return Column(values.astype(np.float64))


def _shape_and_type(file: IO[bytes]) -> tuple[tuple[int, ...], Any]:
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    formats = np.lib.format
    read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    shape, _, kind = read(file)
    return shape, kind


class NumpySource(ArraySource):
    """The numeric arrays of a NumPy file. A field of a structured array is `name.field`.

    Pickled objects are never loaded, since they can run code.
    """

    def __init__(self, path: Path, members: list[str]) -> None:
        super().__init__(path, "NumPy")
        self._is_archive = bool(members)
        self._places: dict[str, tuple[str, str | None]] = {}
        with self._reading():
            for member in members or [ONLY_ARRAY]:
                with self._open(member) as file:
                    self._list(member, *_shape_and_type(file))
        if not self._shapes:
            raise InputError(
                f"{path} has no array of numbers, and pickled objects are not read; save each "
                "signal as an array of its own with numpy.savez."
            )

    @contextmanager
    def _open(self, member: str) -> Iterator[IO[bytes]]:
        if self._is_archive:
            with zipfile.ZipFile(self._path) as archive, archive.open(member) as file:
                yield file
        else:
            with self._path.open("rb") as file:
                yield file

    def _list(self, member: str, shape: tuple[int, ...], kind: Any) -> None:
        stem = member.removesuffix(".npy")
        # Any of its fields loads the whole array.
        self._check_size(stem, (*shape, max(1, kind.itemsize // 8)))
        for field in () if kind.hasobject else kind.names or [None]:
            name, part = (f"{stem}.{field}", kind[field]) if field else (stem, kind)
            if part.base.kind in NUMBER_KINDS:
                self._shapes[name] = tuple(size for size in (*shape, *part.shape) if size != 1)
                self._places[name] = (member, field)

    def _load(self, name: str) -> Any:
        member, field = self._places[name]
        with self._open(member) as file:
            values = np.lib.format.read_array(file, allow_pickle=False)
        return values[field] if field else values


def _read_dataset(path: Path, name: str) -> Any:
    with h5py.File(path) as file:
        return file[name.replace(".", "/")][()].T


class MatSource(ArraySource):
    """The numeric variables of a MATLAB file, and of its structs.

    scipy and h5py can crash or hang on a damaged file, so they run in a separate process.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "MATLAB")
        # The other process may have another working directory.
        self._file = path.absolute()
        self._timeout_s = TIMEOUT_S * (1 + path.stat().st_size / TIMEOUT_BYTES)
        with self._reading():
            self._arrays, self._shapes = run_isolated(self._list, self._timeout_s)

    def _load(self, name: str) -> Any:
        return run_isolated(partial(_read_dataset, self._file, name), self._timeout_s)

    def _list(self) -> tuple[dict[str, Any], dict[str, tuple[int, ...]]]:
        if h5py.is_hdf5(self._file):
            with h5py.File(self._file) as file:
                self._list_group(file, "")
        else:
            for name, shape, _ in whosmat(str(self._file)):
                self._check_size(name, shape)
            self._list_struct(loadmat(str(self._file), simplify_cells=True), "")
        return self._arrays, self._shapes

    def _list_struct(self, members: dict[str, Any], prefix: str) -> None:
        for key, value in members.items():
            name = prefix + key
            self._check_size(name, ())
            if isinstance(value, dict):
                self._list_struct(value, f"{name}.")
            elif isinstance(value, np.ndarray) and value.dtype.kind in NUMBER_KINDS:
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
            elif item.dtype.kind in NUMBER_KINDS and not (item.external or item.is_virtual):
                # HDF5 lists MATLAB's dimensions backwards.
                self._shapes[name] = tuple(size for size in item.shape[::-1] if size != 1)
