"""Masks on their way to a file, with their axes in the order that its format has."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from blr_keras.data import units
from blr_keras.data.formats.source import Segment, Source, stack_to_write


@dataclasses.dataclass(frozen=True)
class Masks:
    """The ids of an input's voxels; or with a float `dtype` and no segments, any values.

    Attributes:
        frames: An (H, W) array for each frame of `source`; of a stack, for each time in turn.
        segments: The names and colours of the ids.
    """

    source: Source
    frames: Iterable[np.ndarray]
    dtype: np.dtype
    segments: Sequence[Segment]

    @property
    def has_ids(self) -> bool:
        return self.dtype.kind != "f"

    @property
    def is_film(self) -> bool:
        """Whether the frames are known to be times, not slices."""
        source = self.source
        is_timed = source.is_video or source.axes[0] == "t" or bool(source.pixel_size)
        is_timed |= source.is_sequence and source.shape[3] == 3
        return is_timed and not source.spacing and source.time is None

    def order(self, x_first: bool) -> tuple[int, ...]:
        """Returns the source's axes as x, y, z or as z, y, x. Unnamed ones stay as they are."""
        axes = self.source.axes
        if "x" not in axes or "y" not in axes:
            return 0, 1, 2
        x, y = axes.index("x"), axes.index("y")
        return (x, y, 3 - x - y) if x_first else (3 - x - y, y, x)

    def sizes(self, x_first: bool, unit: str | None) -> list[float | None]:
        """Returns a voxel's sizes in that order and that unit, with None for any not stated."""
        source = self.source
        known = units.convert(source.spacing or source.pixel_size or (), source.unit, unit)
        sizes = [*[None] * (3 - len(known)), *known]
        return [sizes[axis] for axis in self.order(x_first)]

    def shape(self, x_first: bool) -> tuple[int, ...]:
        """Returns the shape in that order, after any axis of time."""
        *times, _, _, _ = self.source.masks_shape
        return *times, *(self.source.shape[axis] for axis in self.order(x_first))

    def gather(self, path: Path) -> np.ndarray:
        """Returns the whole array with x first, and any time last."""
        shape = self.source.masks_shape
        volume = stack_to_write(path, self.frames, shape, self.dtype, frame_axes=len(shape) - 2)
        if len(shape) == 4:
            return np.moveaxis(volume, 0, 3).transpose(*self.order(x_first=True), 3)
        return volume.transpose(self.order(x_first=True))

    def planes(self, path: Path) -> Iterator[np.ndarray]:
        """Yields the (y, x) planes. It holds a volume only if the source has x first."""
        order, shape, frames = self.order(x_first=False), self.source.shape[:3], iter(self.frames)
        if order == (0, 1, 2):
            yield from frames
            return
        for _ in range(self.source.times):
            volume = stack_to_write(path, itertools.islice(frames, shape[0]), shape, self.dtype)
            yield from map(np.ascontiguousarray, volume.transpose(order))
