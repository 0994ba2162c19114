"""One image of a project, with its paint and masks, and getting its data into the project."""

import contextlib
import dataclasses
import hashlib
import itertools
import os
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile

from blr_keras import data, files
from blr_keras.data import units
from blr_keras.data.formats.chunked.hdf5 import Hdf5Source
from blr_keras.data.formats.source import SEGY_BYTES, format_shape
from blr_keras.data.lazy import LazyVolume
from blr_keras.errors import InputError
from blr_keras.training.case import digest_sources
from blr_keras.viewer.painting.drawing import Drawing
from blr_keras.viewer.results.shown import ShownMasks
from blr_keras.viewer.running.messages import Input


class Image:
    """An image, whose file is opened only once it is needed.

    Args:
        input: The image's name, its file, and how to read that file.
        drawing: The image's paint.
        keys: The results of `identify` for the image alone, and with each set of loaded labels.
    """

    def __init__(self, input: Input, drawing: Drawing, keys: Sequence[str]) -> None:
        self.name, self.input, self.drawing, self.keys = input.name, input, drawing, list(keys)
        self.masks = ShownMasks(drawing)
        self._opened: tuple[Input, data.Source, LazyVolume] | None = None

    def open(self) -> tuple[data.Source, LazyVolume]:
        """Returns the source, and its values."""
        if not self._opened or self._opened[0] != self.input:
            source = self.input.open()
            if source.shape[:3] != self.drawing.shape:
                raise InputError(
                    f"{source.path} is {format_shape(source.shape[:3])} now, but was painted as "
                    f"{format_shape(self.drawing.shape)}. Put the earlier file back."
                )
            self._opened = self.input, source, LazyVolume(source)
        return self._opened[1:]

    @property
    def source(self) -> data.Source:
        return self.open()[0]

    @property
    def fixed_axis(self) -> int | None:
        """The axis that a run must take: time, or the frames if labels are kept as pictures."""
        return 0 if self.source.is_sequence else self.source.geometry.time_axis

    def choose_axis(self) -> int:
        """Returns the axis to paint along: that of the thickest slices, and among equals z."""
        geometry = self.source.geometry
        spacing, axes = geometry.spacing or (1.0, 1.0, 1.0), geometry.axes
        if self.fixed_axis is not None or "z" not in axes:
            return self.fixed_axis or 0
        return max(range(3), key=lambda a: (round(spacing[a] / min(spacing)), axes[a] == "z"))

    def to_config(self, path: Path) -> dict[str, Any]:
        """Returns the image's entry in `project.json`, which names its file as `path`."""
        where = {"name": self.name, "path": path.as_posix(), "reading": self.input.reading}
        return {**where, "shape": self.drawing.shape, "keys": self.keys}


@dataclasses.dataclass(frozen=True)
class ArrayImage:
    """An image that is open in napari.

    Attributes:
        values: Anything that slices like an array of (H, W) or (D, H, W), and in colour (..., C).
        scale: The layer's pixel or voxel size, if it is calibrated. An axis of time has none.
        unit: The unit of the scale, if any.
        path: The file that the layer was read from, if any.
    """

    name: str
    values: Any
    is_colour: bool = False
    scale: tuple[float, ...] | None = None
    unit: str | None = None
    path: Path | None = None

    def __post_init__(self) -> None:
        if len(self.values.shape) - self.is_colour not in (2, 3):
            raise InputError(
                f"The layer {self.name} is {format_shape(self.values.shape)}, and the viewer takes "
                "one picture, clip or volume. Add its file instead, or split the stack in napari."
            )

    @property
    def reading(self) -> dict[str, Any]:
        """The options of `open_volume` that give a file the layer's scale."""
        unit = {"unit": self.unit} if self.unit in units.KNOWN else {}
        return {"spacing": list(self.scale), **unit} if self.scale else {}

    def find_file(self) -> Input | None:
        """Returns the layer's file as an input, if it holds the very values of the layer."""
        if not self.path:
            return None
        try:
            found = Input(self.name, self.path, self.reading)
            source = found.open()
            pairs = itertools.zip_longest(source.frames(), self._frames())
            is_same = all(itertools.starmap(np.array_equal, pairs))
        except InputError:
            return None
        return found if is_same else None

    def write(self, path: Path) -> None:
        """Writes the values as a TIFF stack."""
        first, depth = next(self._frames()), len(self._indices)
        dtype = np.dtype(np.uint8) if first.dtype == bool else first.dtype
        shape = first.shape if self.is_colour else first.shape[:2]
        axes = "TYXS" if len(self.scale or ()) == 2 else "IYXS"  # "I" leaves the meaning open.
        with files.atomic(path) as partial:
            tifffile.imwrite(
                partial,
                (frame.astype(dtype).reshape(shape) for frame in self._frames()),
                shape=(depth, *shape),
                dtype=dtype,
                bigtiff=True,
                photometric="rgb" if self.is_colour else "minisblack",
                metadata={"axes": axes[: 1 + len(shape)]},
            )

    @property
    def _indices(self) -> Sequence[Any]:
        """Picks each frame from the values. A picture is its own only frame."""
        shape = self.values.shape
        return [...] if len(shape) - self.is_colour == 2 else range(shape[0])

    def _frames(self) -> Iterator[np.ndarray]:
        return (np.atleast_3d(np.asarray(self.values[index]))[..., :3] for index in self._indices)


def identify(source: data.Source, labels: data.Labels | None = None) -> str:
    """Returns the key by which projects find an input at its path again, with any labels."""
    digest = hashlib.sha256(os.fsencode(source.path.resolve()) + repr(source.shape).encode())
    digest.update(next(source.frames()).tobytes())
    if labels:
        digest.update(repr((labels.axis, labels.label_map.ids, sorted(labels.slices))).encode())
        for index in sorted(labels.slices):
            digest.update((labels.objects or labels.slices)[index].tobytes())
    return digest.hexdigest()[:16]


def to_file_name(name: str) -> str:
    """Returns a name that any system takes for one file."""
    printable = "".join(letter if letter.isprintable() else "_" for letter in name)
    return re.sub(r'[<>:"/\\|?*]', "_", printable)[:80].strip(". ") or "image"


def drop_defaults(reading: Mapping[str, Any]) -> dict[str, Any]:
    """Returns those options of `open_volume` that say anything, as JSON would give them back."""
    stated = {name: x for name, x in reading.items() if x is not None and x != SEGY_BYTES}
    return {name: list(x) if isinstance(x, tuple) else x for name, x in stated.items()}


def copy_input(input: Input, folder: Path) -> Input:
    """Copies into a new folder the files that an input is read from, and returns the copy.

    If the copy would not read the same by itself, as when a header names its data by an absolute
    path, this makes no folder and returns the input as it is.
    """
    source, named = input.open(), Hdf5Source.container_of(input.path) or input.path
    if folder.resolve().is_relative_to(named.resolve()):
        raise InputError(f"A project cannot be inside its own image {named}. Choose another place.")
    copy = dataclasses.replace(input, path=folder / input.path.relative_to(named.parent))
    with files.atomic(folder) as partial:
        partial.mkdir()
        if isinstance(source, Hdf5Source):  # Its file may hold other arrays.
            with h5py.File(named) as old, h5py.File(partial / named.name, "w") as new:
                new.copy(old[source.array_name], source.array_name)
        else:
            for file in _keep_within(named.parent, source.files):
                (partial / file).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(named.parent / file, partial / file)
    with contextlib.suppress(InputError):
        copied = copy.open()
        is_whole = len(_keep_within(folder, copied.files)) == len(copied.files)
        if is_whole and _fingerprint(copied) == _fingerprint(source):
            return copy
    files.remove(folder)
    return input


def _keep_within(folder: Path, paths: Sequence[Path]) -> list[Path]:
    """Returns those paths that lie in a folder, relative to that folder."""
    relative = (path.relative_to(folder) for path in paths if path.is_relative_to(folder))
    return [path for path in relative if ".." not in path.parts]


def _fingerprint(source: data.Source) -> tuple[str, str]:
    return digest_sources([source]), repr(source.geometry)
