"""A label volume as a set of masks."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from absl import logging

from blr_keras.data.alignment import align, grid_of
from blr_keras.data.formats.image_file import Pixels
from blr_keras.data.formats.source import Source, format_shape
from blr_keras.data.labels.cleaning import COLOUR_NOISE, FAINT, distinct
from blr_keras.data.labels.placement import Loaders, MaskSet, Placement, warn_of_surplus
from blr_keras.data.lazy import FrameReader
from blr_keras.errors import InputError

_LARGE_BYTES = 256 * 2**20  # Larger volumes are read twice, rather than held.
_LEAST_GAP, _MOST_LEVELS = 8, 72  # Of the values in a video that compression has left alone.


class MaskVolume(MaskSet):
    """A volume of ids, of colours, or with one channel per class."""

    def __init__(self, volume: Source) -> None:
        self.path, self._volume, self.segments = volume.path, volume, volume.segments
        self._values: np.ndarray | None = None
        self._is_lossy, self.marks_void = False, volume.is_array

    def place(self, placement: Placement) -> Loaders:
        values = self.read(placement)
        read: Callable[[int], np.ndarray]
        if values is None:
            read = FrameReader(self._volume)
        else:
            read = np.moveaxis(values, placement.axis, 0).__getitem__
        self._values = values

        def load(index: int) -> Pixels:
            return Pixels(read(index), None, self._volume.palette, self._is_lossy)

        return {
            index: (f"Slice {index} of {self.path}", functools.partial(load, index))
            for index in range(placement.source.shape[placement.axis])
            if placement.only is None or index in placement.only
        }

    def read(self, placement: Placement) -> np.ndarray | None:
        """Returns the (D, H, W, C) values on the input's grid, or None if they are streamed."""
        source, volume = placement.source, self._volume
        alignment = align(volume, source, placement.transpose, placement.reverse)
        self._check_size(alignment.shape(volume), placement)
        self.notes = [alignment.note] if alignment.note else volume.notes
        if alignment.is_identity:
            volume.cut(source.shape[0])
        is_large = math.prod(volume.shape) * volume.dtype.itemsize > _LARGE_BYTES
        is_plain = volume.shape[3] == 1 and not volume.is_lossy and alignment.is_identity
        if is_large and is_plain and volume.streams and placement.axis == 0:
            return None
        values = self._without_channels(volume.read())
        self._is_lossy = volume.is_lossy and _clear_noise(values)
        if not alignment.is_identity:
            source.require_memory(math.prod(source.shape[:3]) * values[0, 0, 0].nbytes)
        return alignment.apply(values, source.shape[0])

    def painted_axes(self, indices: Sequence[int]) -> list[int]:
        """Returns the axes on which the slices at `indices` have paint, the fullest first."""
        painted = np.zeros(3, np.int64)
        if self._values is not None:
            for axis, size in enumerate(self._values.shape[:3]):
                if max(indices) < size:
                    painted[axis] = np.count_nonzero(self._values.take(indices, axis) > 0)
        return [axis for axis in np.argsort(-painted, kind="stable").tolist() if painted[axis]]

    def _check_size(self, size: tuple[int, ...], placement: Placement) -> None:
        source = placement.source
        surplus = size[0] - source.full_depth
        fits = size[0] >= source.shape[0] and (surplus <= 0 or placement.open_ended)
        if not fits or size[1:] != source.shape[1:3]:
            raise InputError(
                f"{self.path} is {format_shape(size)}, but {source.path} is "
                f"{format_shape(grid_of(source))}. A label volume must have the input's size; give "
                "single slices as a folder of numbered masks. If the input's axes are misread, "
                "name them with --axes; if the labels' are reversed, pass --transpose_labels."
            )
        warn_of_surplus(self.path, surplus, source)

    def _without_channels(self, values: np.ndarray) -> np.ndarray:
        """Turns one channel per class into ids, and leaves colours as they are."""
        channels = values.shape[3]
        if channels == 1 or all((frame == frame[..., :1]).all() for frame in values):
            return values[..., :1]
        top = values.max()
        if top > 1 and channels == 3 and self._volume.has_colours:
            return values
        is_soft = values.dtype.kind == "f" and top <= 1
        if not (is_soft or set(distinct(values)) <= {0, top}):
            return values  # Cleaning refuses it, slice by slice.
        return self._one_hot(values, top)[..., None]

    def _one_hot(self, values: np.ndarray, top: float) -> np.ndarray:
        """Returns the ids of a one-hot volume in which `top` marks a voxel's class."""
        totals = values.sum(axis=3, dtype=np.float32) / top
        if (overlap := np.count_nonzero(values > top / 2, axis=3) > 1).any():
            raise InputError(
                f"The {values.shape[3]} channels of {self.path} overlap in {overlap.sum()} voxels, "
                "so they are not one-hot. Save one channel of ids, with one class a voxel."
            )
        ids, is_marked = values.argmax(axis=3).astype(np.int16), totals > 0.5
        # With a channel for the background, each slice is marked all over or not at all.
        fills_slices = any(
            (is_marked.any(axis=axes) == is_marked.all(axis=axes)).all()
            for axes in ((1, 2), (0, 2), (0, 1))
            if min(values.shape[axis] for axis in axes) > 1
        )
        if fills_slices:
            self.notes = [*self.notes, "channel k is class k"]
            return np.where(is_marked, ids, np.int16(-1))
        if not values[..., 0].any():
            self.notes = [*self.notes, "channel k is class k"]
            return ids * is_marked
        logging.warning(
            "%s has no channel for the background, so its first channel is class 1.", self.path
        )
        return (ids + 1) * is_marked


def _clear_noise(values: np.ndarray) -> bool:
    """Returns whether compression has blurred a video's masks. If so, clears its blank frames."""
    levels = np.array(distinct(values))
    # Some of these codecs are lossless on request. Noise shows as bright greys that nearly agree.
    has_noise = (np.diff(levels[levels >= FAINT]) < _LEAST_GAP).any()
    is_grey = all(np.ptp(frame, axis=2).max() <= COLOUR_NOISE for frame in values)
    if levels[-1] < FAINT or not (has_noise if is_grey else len(levels) > _MOST_LEVELS):
        return False
    values[values.max(axis=(1, 2, 3)) < levels[-1] / 2] = 0
    return True
