"""Volumes that are indexed like arrays, but read or made only as far as they are asked for."""

import abc
import functools
import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from blr_keras.data.formats.source import Source
from blr_keras.data.memory import available_memory

_CACHE_BYTES = 256 * 2**20


class LazyArray(abc.ABC):
    """An array that computes only the part that is indexed, by integers and slices."""

    def __init__(self, shape: Sequence[int], dtype: DTypeLike) -> None:
        self.shape, self.dtype = tuple(shape), np.dtype(dtype)
        self.ndim, self.size = len(shape), math.prod(shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        places = [np.arange(size)[each] for size, each in zip(self.shape, key, strict=True)]
        block = self._block(list(map(np.atleast_1d, places)))
        return block.reshape([len(each) for each in places if each.ndim])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[()], dtype)

    @abc.abstractmethod
    def _block(self, places: Sequence[np.ndarray]) -> np.ndarray:
        """Returns the values at every combination of these indices, given for each axis."""


class FrameReader:
    """Reads a source's frames by index, and seeks only where they are not consecutive."""

    def __init__(self, source: Source) -> None:
        self._source, self._next = source, -1
        self._frames: Iterator[np.ndarray] = iter(())

    def __call__(self, index: int) -> np.ndarray:
        if index != self._next:
            self._frames = self._source.frames(int(index))
        self._next = -1  # A failure ends the iterator.
        frame = next(self._frames)
        self._next = index + 1
        return frame


class LazyVolume(LazyArray):
    """A source as a (D, H, W, C) array. Read whole only if its format or index needs it."""

    def __init__(self, source: Source) -> None:
        super().__init__(source.shape, source.dtype)
        self._source, self._reading = source, threading.Lock()
        self._whole = None if source.streams else source.read()
        frame_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        self._frame = functools.lru_cache(max(1, _CACHE_BYTES // frame_bytes))(FrameReader(source))

    def _block(self, places: Sequence[np.ndarray]) -> np.ndarray:
        with self._reading:
            fits = self.size * self.dtype.itemsize < available_memory() / 4
            if self._whole is None and len(places[0]) == self.shape[0] and fits:
                self._whole = self._source.read()
            frames = map(self._frame if self._whole is None else self._whole.__getitem__, places[0])
            return np.stack([_take(frame, places[1:]) for frame in frames])


class Channel(LazyArray):
    """One channel of a lazy volume, as a (D, H, W) array."""

    def __init__(self, volume: LazyArray, index: int) -> None:
        super().__init__(volume.shape[:-1], volume.dtype)
        self._volume, self._index = volume, index

    def _block(self, places: Sequence[np.ndarray]) -> np.ndarray:
        return self._volume._block([*places, np.array([self._index])])  # noqa: SLF001


class Upsampled(LazyArray):
    """A label map, upsampled to a volume's size by nearest neighbour as it is indexed.

    Args:
        classes: Class indices of any size, with the slices first.
        axis: The volume's axis along which those slices lie.
        shape: The volume's (D, H, W).
        ids: The id of each class.
    """

    def __init__(
        self, classes: np.ndarray, axis: int, shape: Sequence[int], ids: Sequence[int]
    ) -> None:
        self._classes = np.moveaxis(classes, 0, axis)
        self._ids = np.array(ids, np.min_scalar_type(max(ids)))
        super().__init__(shape, self._ids.dtype)

    def _block(self, places: Sequence[np.ndarray]) -> np.ndarray:
        sizes = zip(places, self._classes.shape, self.shape, strict=True)
        nearest = [(2 * each + 1) * small // (2 * large) for each, small, large in sizes]
        return self._ids[self._classes[np.ix_(*nearest)]]


def _take(array: np.ndarray, places: Sequence[np.ndarray]) -> np.ndarray:
    """Returns `array[np.ix_(*places)]`, but faster, by not indexing axes that are taken whole."""
    for axis, each in enumerate(places):
        if not np.array_equal(each, range(array.shape[axis])):
            array = array[(slice(None),) * axis + (each,)]
    return array
