"""A volume as the stages see it: in an export one tensor, and elsewhere a stream of slices.

A stage is written once, as TensorFlow functions on `(batch, slices, height, width, channels)` that
it hands to `map`. A stream calls them on a window at a time, so no volume has to be in memory.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import tensorflow as tf

from blr_keras.data import require_memory
from blr_keras.data.disk_cache import DiskCache
from blr_keras.data.formats.source import FEWER_FRAMES, format_shape, stack
from blr_keras.imaging import resample, thread_pool, thread_safe

_BLOCK_BYTES = 64 * 2**20


def pick_nearest(old: int, new: int) -> np.ndarray:
    """Returns for each of `new` samples the nearest of `old` that span the same length."""
    return (2 * np.arange(new) + 1) * old // (2 * new)


class Traces:
    """The traced graphs of one function, for several streams to share.

    Fixed sizes run fastest, so the first size of slice gets a graph of its own. All later sizes
    share one, since tracing takes seconds.
    """

    def __init__(self, function: Callable) -> None:
        self.function = function
        self._trace = functools.cache(functools.partial(thread_safe.trace, function))
        self._first: list[tf.TensorSpec] = []

    def for_inputs(self, specs: list[tf.TensorSpec]) -> Callable:
        """Returns the graph for inputs of these shapes."""
        self._first = self._first or specs
        if specs != self._first:
            specs = [tf.TensorSpec([1, None, None, None, spec.shape[-1]]) for spec in specs]
        return self._trace(*specs)

    def __call__(self, *inputs: tf.Tensor) -> tf.Tensor:
        return self.function(*inputs)


class Slices(Protocol):
    """What a stage may do with a volume, whether that is a `Stream` or `InGraph`."""

    def map(self, function: Callable, *others: Any, window: int = 1) -> Self:
        """Applies a function or `Traces` to these slices, and to the matching ones of `others`.

        A stream hands it `window` slices at a time.
        """

    def resized(self, plane: Sequence[int]) -> Self:
        """These slices at another size, as float32. An empty `plane` keeps their own."""

    def resized_in_depth(self, depth: int) -> Self:
        """The volume resampled to another number of slices."""

    def reoriented(self, order: Sequence[int], flips: Sequence[int]) -> Self:
        """The volume with the axes in `flips` reversed, and then all three in another `order`."""

    def sampled(self, count: int) -> Self:
        """At most `count` of the slices, evenly spread."""

    def cached(self) -> Self:
        """The same slices, computed now, for reading more than once."""

    def whole(self) -> tf.Tensor:
        """All slices as one tensor."""


S = TypeVar("S", bound=Slices)


@dataclasses.dataclass(frozen=True)
class InGraph:
    """Whole volumes in one tensor."""

    tensor: tf.Tensor

    def map(self, function: Callable, *others: "InGraph", window: int = 1) -> "InGraph":
        return InGraph(function(self.tensor, *(other.tensor for other in others)))

    def resized(self, plane: Sequence[int]) -> "InGraph":
        return self._resampled((None, *plane))

    def resized_in_depth(self, depth: int) -> "InGraph":
        return self._resampled([depth])

    def reoriented(self, order: Sequence[int], flips: Sequence[int]) -> "InGraph":
        x = tf.reverse(self.tensor, [1 + axis for axis in flips]) if flips else self.tensor
        is_in_order = tuple(order) == (0, 1, 2)
        return InGraph(x if is_in_order else tf.transpose(x, [0, *(1 + a for a in order), 4]))

    def sampled(self, count: int) -> "InGraph":
        depth = tf.shape(self.tensor)[1]
        count = tf.minimum(count, depth)
        return InGraph(
            tf.gather(self.tensor, (2 * tf.range(count) + 1) * depth // (2 * count), axis=1)
        )

    def cached(self) -> Self:
        return self

    def whole(self) -> tf.Tensor:
        return self.tensor

    def _resampled(self, sizes: Sequence[int | None]) -> "InGraph":
        with tf.device("CPU:0"):  # A GPU's matrix product would round raw values.
            return InGraph(resample.resize(self.tensor, sizes))


class Stream:
    """The `(height, width, channels)` slices of one volume, computed anew on each pass."""

    def __init__(self, depth: int, produce: Callable[[], Iterable[np.ndarray]]) -> None:
        self._depth, self._produce = depth, produce
        self._stored: np.ndarray | DiskCache | None = None

    @classmethod
    def of(cls, volume: np.ndarray | DiskCache) -> "Stream":
        """Wraps slices that are computed already."""
        stream = cls(len(volume), volume.__iter__)
        stream._stored = volume
        return stream

    def __len__(self) -> int:
        return self._depth

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(self._produce())

    def map(self, function: Callable, *others: "Stream", window: int = 1) -> "Stream":
        return Stream(len(self), _Windowed(function, [self, *others], window).slices)

    def resized(self, plane: Sequence[int]) -> "Stream":
        # Untraced: the graph optimiser rounds the filter otherwise, and a seed's weights with it.
        resize = functools.partial(resample.resize_array, sizes=plane)
        return Stream(len(self), lambda: thread_pool.map_ahead(resize, self))

    def resized_in_depth(self, depth: int) -> "Stream":
        return Stream(depth, lambda: resample.resize_frames(self, len(self), depth))

    def reoriented(self, order: Sequence[int], flips: Sequence[int]) -> "Stream":
        if tuple(order) == (0, 1, 2) and not flips:
            return self
        # A disk cache reads a run of rows quickly, so the axis of the new slices becomes its rows.
        stored_order = (0, 2, 1) if order[0] == 2 else (0, 1, 2)
        frames = (frame.swapaxes(0, 1) if order[0] == 2 else frame for frame in self)
        cache, axis = DiskCache(frames, dtype=None), stored_order.index(order[0])
        step = max(1, _BLOCK_BYTES * cache.shape[axis] // (4 * math.prod(cache.shape)))
        starts = range(0, cache.shape[axis], step)[:: -1 if order[0] in flips else 1]

        def produce() -> Iterator[np.ndarray]:
            for start in starts:
                block = cache[(slice(None),) * axis + (slice(start, start + step), slice(None))]
                block = np.flip(block.transpose(*stored_order, 3), tuple(flips))
                yield from block.transpose(*order, 3)

        return Stream(cache.shape[axis], produce)

    def sampled(self, count: int) -> "Stream":
        stored, indices = self.stored(), pick_nearest(len(self), min(count, len(self))).tolist()
        return Stream(len(indices), lambda: (stored[index : index + 1][0] for index in indices))

    def to_array(self) -> np.ndarray:
        """Gathers all slices in memory."""
        if isinstance(self._stored, np.ndarray):
            return self._stored
        slices = iter(self)
        first = next(slices)
        shape = (len(self), *first.shape)
        require_memory(len(self) * first.nbytes, f"Holding {format_shape(shape)}", FEWER_FRAMES)
        return stack(itertools.chain([first], slices), shape, first.dtype)

    def stored(self) -> np.ndarray | DiskCache:
        """The slices, for reading in any order."""
        return DiskCache(self) if self._stored is None else self._stored

    def cached(self) -> "Stream":
        return Stream.of(self.stored())

    def whole(self) -> tf.Tensor:
        return tf.constant(self.to_array()[None])


class _Windowed:
    """A function applied to streams, which is traced once for all windows and all passes."""

    def __init__(self, function: Callable, streams: Sequence[Stream], window: int) -> None:
        self._streams, self._window = streams, window
        self._traces = function if isinstance(function, Traces) else Traces(function)

    def slices(self) -> Iterator[np.ndarray]:
        for result in thread_pool.map_ahead(operator.call, self._calls()):
            yield from result

    def _calls(self) -> Iterator[Callable[[], np.ndarray]]:
        """Yields a call for each window."""
        depth, window = len(self._streams[0]), self._window
        length = min(window, depth) if window >= depth or window == 1 else None
        rows = (list(map(_tensor, row)) for row in zip(*self._streams, strict=True))
        for _ in range(0, depth, window):
            columns = zip(*itertools.islice(rows, window), strict=True)
            inputs = [tf.stack(column)[None] for column in columns]
            specs = [tf.TensorSpec([1, length, *x.shape[2:]]) for x in inputs]
            yield functools.partial(_run_window, self._traces.for_inputs(specs), inputs)


def _run_window(function: Callable, inputs: list[tf.Tensor]) -> np.ndarray:
    """Returns the result, and frees the inputs."""
    result = function(*inputs)
    inputs.clear()
    return result.numpy()[0]


def _tensor(array: np.ndarray) -> tf.Tensor:
    return tf.constant(np.asarray(array, np.float32))
