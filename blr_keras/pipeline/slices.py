"""A volume as the stages see it: in an export one tensor, and elsewhere a stream of slices.

A stage is written once, as TensorFlow functions on `(batch, slices, height, width, channels)` that
it hands to `map`. A stream calls them on a window at a time, so no volume has to be in memory.
"""

import collections
import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol, Self

import numpy as np
import tensorflow as tf

from blr_keras.imaging import resample, thread_pool
from blr_keras.pipeline.spool import Spool


@dataclasses.dataclass(frozen=True)
class Window:
    """`stride` slices whose results count, with `margin` more on each side as their context."""

    stride: int = 1
    margin: int = 0


ONE_SLICE = Window()


class Traces:
    """A function's graphs, for streams to share. Fixed sizes run fastest, so the first size of
    slice gets graphs of its own. All later ones share one, since tracing takes seconds.
    """

    def __init__(self, function: Callable) -> None:
        self.function = function
        self._trace = functools.cache(tf.function(function, autograph=False).get_concrete_function)
        self._first: list[tf.TensorSpec] = []

    def for_inputs(self, specs: list[tf.TensorSpec]) -> Callable:
        self._first = self._first or specs
        if specs != self._first:
            specs = [tf.TensorSpec([1, None, None, None, spec.shape[-1]]) for spec in specs]
        return self._trace(*specs)

    def __call__(self, *inputs: tf.Tensor) -> tf.Tensor:
        return self.function(*inputs)


class Slices(Protocol):
    def map(self, function: Callable, *others: Any, window: Window = ONE_SLICE) -> Self:
        """Applies a function or `Traces` to these slices, and to the matching ones of `others`."""

    def resized(self, plane: Sequence[int]) -> Self:
        """These slices at another size, as float32. An empty `plane` keeps their own."""

    def kept(self) -> Self:
        """The same slices, computed now, for reading more than once."""

    def whole(self) -> tf.Tensor:
        """All slices as one tensor."""


@dataclasses.dataclass(frozen=True)
class InGraph:
    """Whole volumes in one tensor."""

    tensor: tf.Tensor

    def map(self, function: Callable, *others: "InGraph", window: Window = ONE_SLICE) -> "InGraph":
        return InGraph(function(self.tensor, *(other.tensor for other in others)))

    def resized(self, plane: Sequence[int]) -> "InGraph":
        with tf.device("CPU:0"):  # A GPU's matrix product would round raw values.
            return InGraph(resample.resize(self.tensor, (None, *plane)))

    def kept(self) -> Self:
        return self

    def whole(self) -> tf.Tensor:
        return self.tensor


class Stream:
    """The `(height, width, channels)` slices of one volume, computed anew on each pass."""

    def __init__(self, depth: int, produce: Callable[[], Iterable[np.ndarray]]) -> None:
        self._depth, self._produce = depth, produce
        self._stored: np.ndarray | Spool | None = None

    @classmethod
    def of(cls, volume: np.ndarray | Spool) -> "Stream":
        stream = cls(len(volume), volume.__iter__)
        stream._stored = volume
        return stream

    def __len__(self) -> int:
        return self._depth

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(self._produce())

    def map(self, function: Callable, *others: "Stream", window: Window = ONE_SLICE) -> "Stream":
        return Stream(len(self), _Windowed(function, [self, *others], window).slices)

    def resized(self, plane: Sequence[int]) -> "Stream":
        # Untraced: the graph optimiser rounds the filter otherwise, and a seed's weights with it.
        resize = functools.partial(resample.resize_array, sizes=plane)
        return Stream(len(self), lambda: thread_pool.map_ahead(resize, self))

    def stored(self) -> np.ndarray | Spool:
        """The slices, for reading in any order."""
        return Spool(self) if self._stored is None else self._stored

    def kept(self) -> "Stream":
        return Stream.of(self.stored())

    def whole(self) -> tf.Tensor:
        return tf.constant(np.stack(list(self))[None])


class _Windowed:
    """A function applied to streams, which is traced once for all windows and all passes."""

    def __init__(self, function: Callable, streams: Sequence[Stream], window: Window) -> None:
        self._streams, self._window = streams, window
        self._traces = function if isinstance(function, Traces) else Traces(function)

    def slices(self) -> Iterator[np.ndarray]:
        # A window with margins is as large as the memory allows, so those go one at a time.
        mapped = map if self._window.margin else thread_pool.map_ahead
        for result in mapped(operator.call, self._calls()):
            yield from result

    def _calls(self) -> Iterator[Callable[[], np.ndarray]]:
        depth, stride, margin = len(self._streams[0]), self._window.stride, self._window.margin
        length = min(stride, depth) if stride >= depth or self._window == ONE_SLICE else None
        rows = (list(map(_tensor, row)) for row in zip(*self._streams, strict=True))
        held: collections.deque[list[tf.Tensor]] = collections.deque()
        for start in range(0, depth, stride):
            before, count = min(start, margin), min(stride, depth - start)
            held.extend(itertools.islice(rows, before + stride + margin - len(held)))
            inputs = [tf.stack(column)[None] for column in zip(*held, strict=True)]
            for _ in range(min(len(held), before + stride - min(start + stride, margin))):
                held.popleft()
            specs = [tf.TensorSpec([1, length, *x.shape[2:]]) for x in inputs]
            run = self._traces.for_inputs(specs)
            yield functools.partial(_core, run, inputs, slice(before, before + count))


def _core(function: Callable, inputs: list[tf.Tensor], part: slice) -> np.ndarray:
    result = function(*inputs)
    inputs.clear()
    return result.numpy()[0, part]


def _tensor(array: np.ndarray) -> tf.Tensor:
    return tf.constant(np.asarray(array, np.float32))
