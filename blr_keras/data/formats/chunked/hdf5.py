"""HDF5 files, through h5py."""

import contextlib
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data.formats.chunked.array import (
    ChunkedSource,
    axis_letters,
    choose_array,
    choose_chunks,
    describe,
)
from blr_keras.data.formats.source import ReadOptions
from blr_keras.data.formats.writing import Output
from blr_keras.errors import InputError, optional_import

_DEEPEST_GROUP = 64
_ILASTIK_AXIS_TYPES = {"c": 1, "z": 2, "y": 2, "x": 2, "t": 8}
# BigDataViewer's arrays: a time, a setup (a channel or an angle), and a level of the pyramid.
_BDV_ARRAY = re.compile(r"/t\d{5,}/(?P<setup>s\d{2,})/(?P<level>\d+)/cells")


class _PatientFile(io.FileIO):
    """Raises an error in writing only once it is closed. HDF5 would crash on a full disk."""

    _error: OSError | None = None

    def write(self, content: Any) -> int:
        rest = memoryview(content).cast("B")
        size = len(rest)
        with self._deferring():
            while rest:
                rest = rest[super().write(rest) :]
        return size

    def truncate(self, size: int | None = None) -> int:
        with self._deferring():
            super().truncate(size)
        return size or 0

    def close(self) -> None:
        super().close()
        error, self._error = self._error, None
        if error:
            raise error

    @contextlib.contextmanager
    def _deferring(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._error = error


class Hdf5Source(ChunkedSource):
    """The one image in a file, or the one that a path such as `scan.h5/raw` names.

    Attributes:
        array_name: The array's path within the file.
    """

    extensions = written_extensions = (".h5", ".hdf5", ".hdf", ".he5")
    format_name = "HDF5"
    holds_origin = False

    @classmethod
    def container_of(cls, path: Path) -> Path | None:
        """Returns the HDF5 file that a path is, or leads into."""
        files = (
            each for each in (path, *path.parents) if each.name.lower().endswith(cls.extensions)
        )
        return next((each for each in files if each.is_file()), None)

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return cls.container_of(path) is not None

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._h5py = optional_import("h5py", f"Reading {path}")
        container = self.container_of(path) or path
        inner = path.relative_to(container).as_posix()
        with self._h5py.File(container, "r") as file:
            if inner not in file:
                names = ", ".join(list(self._find_arrays(file, container))[:12])
                raise InputError(f"{container} has no {inner}. Choose from its arrays: {names}.")
            array = file[inner]
            if isinstance(array, self._h5py.Group):
                array = array[choose_array(self._find_arrays(array, container), path)]
            self.array_name = inner if array.file != file else array.name
            bdv = _BDV_ARRAY.fullmatch(self.array_name)
            axes = "zyx" if bdv else axis_letters([each.label for each in array.dims])
            super().__init__(container, array, axes, options, path)
            if bdv and self.dtype.kind == "i":
                # It stores unsigned values as signed ones. Without a stated type, they are uint16.
                setup = file.get(bdv["setup"])
                stated = "uint16" if setup is None else setup.attrs.get("dataType", "uint16")
                if f"u{self.dtype.name}" in str(stated):
                    self.dtype = np.dtype(f"u{self.dtype.name}")
        self.suffix = container.suffix.lower()
        self.notes = [f"the array {self.array_name}"]

    @property
    def files(self) -> tuple[Path, ...]:
        with self._opened() as array:
            holder, stored = Path(array.file.filename), [name for name, *_ in array.external or ()]
            virtual = [x.file_name for x in array.virtual_sources()] if array.is_virtual else []
        others = (holder.parent / name for name in virtual if name != ".")
        return tuple(dict.fromkeys([self.path, holder, *map(Path, stored), *others]))

    @classmethod
    def write(cls, output: Output) -> None:
        """Writes the array `masks` or `values`, with its axes named as ilastik reads them."""
        own, name = output.input_as(cls), "masks" if output.has_ids else "values"
        layout = output.layout(own._layout if own else None)
        h5py = optional_import("h5py", f"Writing {output.path}")
        with _PatientFile(output.path, "w+") as raw, h5py.File(raw, "w") as file:
            array = file.create_dataset(
                name, layout.stored, output.dtype, chunks=choose_chunks(layout), compression="gzip"
            )
            array.attrs.update(describe(output))
            if layout.is_named:
                blank = {"resolution": 0, "description": ""}
                tags = [
                    {"key": a, "typeFlags": _ILASTIK_AXIS_TYPES[a]} | blank for a in layout.axes
                ]
                array.attrs["axistags"] = json.dumps({"axes": tags})
                for dimension, letter in zip(array.dims, layout.axes, strict=True):
                    dimension.label = letter
            output.fill(array, layout)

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
            yield file[self.array_name]
