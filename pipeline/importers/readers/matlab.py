"""MATLAB files, version 7.3 (HDF5) included.

Both libraries can crash or hang on a damaged file, so they run in a process of their own.
"""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from pipeline.importers.readers.arrays import NUMBER_KINDS, ArraySource
from pipeline.system.workers import isolated

# Reading may take this long, and as long again for each 100 MB.
PATIENCE_S, PATIENCE_BYTES = 30.0, 100e6


def _read_dataset(path: Path, name: str) -> Any:
    with h5py.File(path) as file:
        return file[name.replace(".", "/")][()].T


class MatSource(ArraySource):
    """The numeric variables of a file, and of its structs."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "MATLAB")
        # The other process may have another working directory.
        self._file = path.absolute()
        self._patience_s = PATIENCE_S * (1 + path.stat().st_size / PATIENCE_BYTES)
        with self._reading():
            self._arrays, self._shapes = isolated(self._list, self._patience_s)

    def _load(self, name: str) -> Any:
        return isolated(partial(_read_dataset, self._file, name), self._patience_s)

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
