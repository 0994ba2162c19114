"""What a format that can be written offers, and the masks or values that it is handed."""

import abc
import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from blr_keras.data import units
from blr_keras.data.formats.axes import Layout
from blr_keras.data.formats.source import FEWER_FRAMES, Segment, Source, stack
from blr_keras.data.geometry import RAS_LPS
from blr_keras.data.memory import require_memory
from blr_keras.errors import InputError

Format = TypeVar("Format", bound=Source)


@dataclasses.dataclass(frozen=True)
class Output:
    """Masks or other values on their way to a file.

    Attributes:
        path: The file to write.
        source: The input. The file takes its geometry, and no text from its header.
        frames: An (H, W) array for each frame of the input; for a stack, for each time in turn.
        dtype: Type in which to store the values: unsigned for ids, and otherwise float32.
        segments: Names and colours of the ids.
        channels: Size of a last axis that the frames have besides, as a tuple of one or none.
    """

    path: Path
    source: Source
    frames: Iterable[np.ndarray]
    dtype: np.dtype
    segments: Sequence[Segment] = ()
    channels: tuple[int, ...] = ()

    @property
    def has_ids(self) -> bool:
        return self.dtype.kind != "f"

    def input_as(self, kind: type[Format]) -> Format | None:
        """Returns the input if it has this format, so that the file can arrange its axes alike."""
        return self.source.primary if isinstance(self.source.primary, kind) else None

    def order(self, x_first: bool) -> tuple[int, ...]:
        """Returns the input's axes as x, y, z or as z, y, x. Unnamed axes keep their order."""
        if self.source.geometry.is_x_first is None:
            return 0, 1, 2
        return self.source.geometry.xyz[:: 1 if x_first else -1]

    def sizes(self, unit: str | None = None) -> list[float | None]:
        """Returns a voxel's sizes along z, y and x, with None for unknown ones."""
        return [self.source.geometry.sizes(unit)[axis] for axis in self.order(x_first=False)]

    def origin(self, unit: str | None = None) -> list[float]:
        """Returns the z, y and x of the first voxel."""
        return self.source.geometry.place(unit)[2::-1, 3].tolist()

    def place(self, unit: str | None) -> np.ndarray:
        """Returns the 4x4 matrix from the indices of `volume` to ITK's x, y and z."""
        source, geometry = self.source, self.source.geometry
        place = geometry.place(unit)
        if geometry.affine is None and source.other_affines and not source.file_geometry:
            place = RAS_LPS @ units.convert_affine(source.other_affines[0], "mm", unit)
        rows = [2, 1, 0, 3] if geometry.is_x_first is None else [0, 1, 2, 3]
        return place[np.ix_(rows, [*self.order(x_first=True), 3])]

    def volume(self) -> np.ndarray:
        """Returns all values, with the axes x, y, z, and then any time and any channels."""
        *times, depth, height, width = self.source.masks_shape
        values = self._gather(self.frames, (math.prod(times) * depth, height, width))
        values = values.reshape(*self.source.masks_shape, *self.channels)
        return np.moveaxis(values, np.add(self.order(x_first=True), len(times)), (0, 1, 2))

    def planes(self) -> Iterator[np.ndarray]:
        """Yields the (y, x) planes. It holds a volume only if the input has x first."""
        order, shape, frames = self.order(x_first=False), self.source.shape[:3], iter(self.frames)
        if order == (0, 1, 2):
            yield from frames
            return
        for _ in range(self.source.times):
            volume = self._gather(itertools.islice(frames, shape[0]), shape)
            yield from map(np.ascontiguousarray, volume.transpose(order))

    def layout(self, like: Layout | None = None) -> Layout:
        """Returns the axes to store: those of the input's array `like`, or else t, z, y, x."""
        source = self.source
        if like:
            return like.for_masks(source.shape[0])
        shape = [source.shape[axis] for axis in self.order(x_first=False)]
        if source.time is not None:
            return Layout((source.times, *shape), "tzyx")
        return Layout(tuple(shape), "zyx" if source.geometry.time_axis is None else "tyx")

    def fill(self, array: Any, layout: Layout) -> None:
        """Assigns the planes, one at a time, to an array that has this layout."""
        for number, plane in enumerate(self.planes()):
            time, index = divmod(number, layout.shape[0])
            array[layout.select(index, index + 1, time)] = layout.block(plane[None])

    def in_file_order(self, layout: Layout) -> Iterable[np.ndarray]:
        """Returns consecutive parts of an array of this layout. Only t, z, y, x is streamed."""
        long = [axis for axis, size in zip(layout.axes, layout.stored, strict=True) if size > 1]
        if long == sorted(long, key="tzyx".find):
            return self.planes()
        self._require_memory(layout.stored)
        self.fill(array := np.empty(layout.stored, self.dtype), layout)
        return array

    def _gather(self, frames: Iterable[np.ndarray], shape: Sequence[int]) -> np.ndarray:
        self._require_memory(shape)
        return stack(frames, (*shape, *self.channels), self.dtype)

    def _require_memory(self, shape: Sequence[int]) -> None:
        needed = math.prod((*shape, *self.channels)) * self.dtype.itemsize
        require_memory(needed, f"Writing {self.path.name}", FEWER_FRAMES)


class Writable(Source):
    """A format in which the results of any input can be written.

    Attributes:
        written_extensions: Extensions of the files that `write` makes, with the usual one first.
        library: Name of the module that `write` needs, if it is in the extra `formats`.
        holds_time: Whether a file can hold a volume for each of several times.
        holds_channels: Whether a file can hold several channels.
        holds_origin, holds_directions: Whether other programs find those in a file.
        holds_flips: Whether a file without directions can at least state that an axis is reversed.
        largest_id: The largest id that a file can hold exactly.
        needs_own_input: Whether `write` serves only inputs of this same format.
    """

    written_extensions: tuple[str, ...]
    library: str | None = None
    holds_time = True
    holds_channels = False
    holds_origin = holds_directions = True
    holds_flips = False
    largest_id = 2**64 - 1
    needs_own_input = False

    @classmethod
    def check(cls, path: Path, source: Source) -> None:
        """Refuses an input whose results this format would misplace."""
        geometry = source.geometry
        is_volume = geometry.time_axis is None and source.shape[0] > 1
        if cls.holds_directions and is_volume and geometry.pixel_size and not geometry.spacing:
            raise InputError(
                f"{source.path} states no distance between its slices, and {path.name} would have "
                "to. Give --spacing: three sizes for a volume, or two for a time series."
            )

    @classmethod
    @abc.abstractmethod
    def write(cls, output: Output) -> None:
        """Writes one file."""
