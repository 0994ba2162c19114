"""HDF5 files, through h5py."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from blr_keras.data.formats.chunked.array import ChunkedSource, axis_letters, choose_array
from blr_keras.data.formats.source import ReadOptions, Segment
from blr_keras.errors import InputError, optional_import


class Hdf5Source(ChunkedSource):
    """The one image in a file, or the one that a path such as `scan.h5/raw` names."""

    extensions = (".h5", ".hdf5", ".hdf", ".he5")
    format_name = "HDF5"

    @classmethod
    def file_of(cls, path: Path) -> Path | None:
        """Returns the HDF5 file that a path is, or leads into."""
        files = (
            each for each in (path, *path.parents) if each.name.lower().endswith(cls.extensions)
        )
        return next((each for each in files if each.is_file()), None)

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return cls.file_of(path) is not None

    @classmethod
    def open(cls, path: Path, options: ReadOptions) -> Self:
        return cls(path, options)

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._h5py = optional_import("h5py", f"Reading {path}")
        container = self.file_of(path) or path
        inner = path.relative_to(container).as_posix()
        with self._h5py.File(container, "r") as file:
            if inner not in file:
                names = ", ".join(list(self._arrays(file))[:12])
                raise InputError(f"{container} has no {inner}. Choose from its arrays: {names}.")
            array = file[inner]
            if isinstance(array, self._h5py.Group):
                array = array[choose_array(self._arrays(array), path)]
            self._name = array.name
            self._labels = [dimension.label for dimension in array.dims]
            super().__init__(container, array, axis_letters(self._labels), options, path)
        self.suffix = container.suffix.lower()
        self.notes = [f"the array {self._name}"]

    def write_like(
        self, path: Path, frames: Iterable[np.ndarray], dtype: np.dtype, segments: Sequence[Segment]
    ) -> None:
        with self._h5py.File(path, "w") as file:
            shape, chunks = self._masks_layout.stored, self._masks_chunks
            array = file.create_dataset("masks", shape, dtype, chunks=chunks, compression="gzip")
            for dimension, label in zip(array.dims, self._labels, strict=False):
                if label:
                    dimension.label = label
            self._fill(array, frames, segments)

    def _arrays(self, group: Any) -> dict[str, Any]:
        found: dict[str, Any] = {}
        group.visititems(found.__setitem__)
        return {name: item for name, item in found.items() if isinstance(item, self._h5py.Dataset)}

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        with self._h5py.File(self.path, "r") as file:
            yield file[self._name]
