"""NumPy's .npz and .npy files. Pickled objects are never loaded, since they can run code."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from flight.errors import InputError
from pipeline.importers.readers.arrays import NUMBER_KINDS, ArraySource

# The name of the one array in an .npy file.
ONLY_ARRAY = "data"


def _shape_and_type(file: IO[bytes]) -> tuple[tuple[int, ...], Any]:
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    formats = np.lib.format
    read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    shape, _, kind = read(file)
    return shape, kind


class NumpySource(ArraySource):
    """The numeric arrays of a file. A field of a structured array is `name.field`."""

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
