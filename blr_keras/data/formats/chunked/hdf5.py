"""HDF5 files, through h5py."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from blr_keras.data.formats.chunked.array import ChunkedSource, axis_letters, choose_array
from blr_keras.data.formats.source import ReadOptions, Segment
from blr_keras.errors import InputError, optional_import

_DEEPEST_GROUP = 64
# BigDataViewer's arrays: a time, a setup (a channel or an angle), and a level of the pyramid.
_BDV_ARRAY = re.compile(r"/t\d{5,}/(?P<setup>s\d{2,})/(?P<level>\d+)/cells")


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
                names = ", ".join(list(self._find_arrays(file, container))[:12])
                raise InputError(f"{container} has no {inner}. Choose from its arrays: {names}.")
            array = file[inner]
            if isinstance(array, self._h5py.Group):
                array = array[choose_array(self._find_arrays(array, container), path)]
            self._name = array.name
            self._labels = [dimension.label for dimension in array.dims]
            bdv = _BDV_ARRAY.fullmatch(self._name)
            axes = "zyx" if bdv else axis_letters(self._labels)
            super().__init__(container, array, axes, options, path)
            if bdv and self.dtype.kind == "i":
                # It stores unsigned values as signed ones. Without a stated type, they are uint16.
                setup = file.get(bdv["setup"])
                stated = "uint16" if setup is None else setup.attrs.get("dataType", "uint16")
                if f"u{self.dtype.name}" in str(stated):
                    self.dtype = np.dtype(f"u{self.dtype.name}")
        self.suffix = container.suffix.lower()
        self.notes = [f"the array {self._name}"]

    def write_like(
        self, path: Path, frames: Iterable[np.ndarray], dtype: np.dtype, segments: Sequence[Segment]
    ) -> None:
        with self._h5py.File(path, "w") as file:
            shape, chunks = self._masks_layout.stored, self._masks_chunks
            name = "values" if dtype.kind == "f" else "masks"
            array = file.create_dataset(name, shape, dtype, chunks=chunks, compression="gzip")
            for dimension, label in zip(array.dims, self._labels, strict=False):
                if label:
                    dimension.label = label
            self._fill(array, frames, segments)

    def _find_arrays(self, top: Any, path: Path) -> dict[str, Any]:
        """Returns the arrays below a group by name, without the coarse levels of a pyramid."""
        found, seen, pending = {}, {top.id}, [("", top)]
        while pending:
            prefix, group = pending.pop()
            if prefix.count("/") > _DEEPEST_GROUP:
                raise InputError(
                    f"{path} nests its groups more than {_DEEPEST_GROUP} deep, too deep to search. "
                    f"Add the array's name to the path, as in {path.name}/raw."
                )
            for name in group:
                if not isinstance(group.get(name, getlink=True), self._h5py.HardLink):
                    continue
                item = group[name]
                if item.id in seen:  # A hard link may give it a second name, or close a loop.
                    continue
                seen.add(item.id)
                if isinstance(item, self._h5py.Group):
                    pending.append((f"{prefix}{name}/", item))
                elif isinstance(item, self._h5py.Dataset):
                    found[prefix + name] = item
        bdv = {name: _BDV_ARRAY.fullmatch(array.name) for name, array in found.items()}
        finest = [name for name, match in bdv.items() if match and match["level"] == "0"]
        return {name: found[name] for name in sorted(finest or found)}

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        with self._h5py.File(self.path, "r") as file:
            yield file[self._name]
