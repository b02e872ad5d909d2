"""MATLAB files, version 7.3 (HDF5) included."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from pipeline.importers.readers.arrays import NUMBER_KINDS, ArraySource


class MatSource(ArraySource):
    """The numeric variables of a file, and of its structs."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "MATLAB")
        with self._reading():
            if h5py.is_hdf5(path):
                with h5py.File(path) as file:
                    self._list_group(file, "")
            else:
                for name, shape, _ in whosmat(str(path)):
                    self._check_size(name, shape)
                self._list_struct(loadmat(str(path), simplify_cells=True), "")

    def _load(self, name: str) -> Any:
        with h5py.File(self._path) as file:
            return file[name.replace(".", "/")][()].T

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
