"""Runs a function of single voxels on one chunk of the voxels at a time.

Beside the stack, a tensor with many channels (100 bands, the logits of 128 classes) is many states
large. In chunks it never exists whole. Tensors here are `(batch, voxels, ...)`.
"""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import tensorflow as tf

from blr_keras.ops import graph

# From a chunk of each tensor, to results that have an axis of voxels, and to results that are sums.
Function = Callable[..., tuple[Sequence[tf.Tensor], Sequence[tf.Tensor]]]

_CHUNKS_PER_STATE = 8  # A loss and its gradient make about so many tensors of a chunk's size.
_LEAST_CHUNK_VALUES = 2**19  # Smaller chunks would cost time, and save under 2 MB.

_disabled = contextvars.ContextVar("chunks_disabled", default=False)


@contextlib.contextmanager
def disabled() -> Iterator[None]:
    """Traces without chunks, for converters that handle loops poorly."""
    token = _disabled.set(True)
    try:
        yield
    finally:
        _disabled.reset(token)


@dataclasses.dataclass(frozen=True)
class Chunks:
    """A split of the voxels into `count` chunks, which is a tensor where sizes are free."""

    count: Any

    @classmethod
    def of(cls, x: tf.Tensor, channels: int, width: int) -> "Chunks | None":
        """Returns a split, or None if it would save no memory.

        Args:
            x: `(batch, *spatial, any)`, which gives the number of voxels.
            channels: Number of channels of the tensor that is not to exist whole.
            width: Number of channels of a state with the same voxels.
        """
        if channels <= width or tf.executing_eagerly() or _disabled.get():
            return None
        most = math.ceil(_CHUNKS_PER_STATE * channels / width)
        voxels_per_chunk = max(1, _LEAST_CHUNK_VALUES // channels)
        voxels = math.prod(graph.shape_of(x)[:-1])
        if tf.is_tensor(voxels):
            return cls(tf.clip_by_value(voxels // voxels_per_chunk, 2, most))
        count = min(voxels // voxels_per_chunk, most)
        return cls(count) if count > 1 else None

    def run(self, function: Function, *tensors: tf.Tensor) -> tuple[list, list]:
        """Calls `function` on each chunk, and joins its results.

        Returns:
            The function's first results joined along the voxels, and its second results added up.
        """
        voxels = graph.shape_of(tensors[0])[1]
        size, others = voxels // self.count, self.count - 1
        # The first chunk takes the remainder, so that the loop's are alike, as XLA needs them.
        first_size = voxels - others * size
        firsts, sums = function(*(_take(x, 0, first_size) for x in tensors))

        def turn(index: tf.Tensor, *carried: Any) -> list[Any]:
            start = first_size + index * size
            parts, terms = function(*(_take(x, start, size) for x in tensors))
            arrays, sums = carried[: len(parts)], carried[len(parts) :]
            written = [array.write(index, part) for array, part in zip(arrays, parts, strict=True)]
            return [*written, *map(tf.add, sums, terms)]

        empty = [tf.TensorArray(first.dtype, others) for first in firsts]
        found = graph.loop(others, turn, [*empty, *sums])
        return list(map(_joined, firsts, found)), found[len(firsts) :]

    def sum(
        self,
        function: Callable[..., Sequence[tf.Tensor]],
        x: tf.Tensor,
        weights: Sequence[tf.Tensor],
        data: Sequence[tf.Tensor],
    ) -> list[tf.Tensor]:
        """Adds up `function(x, weights, *data)` over the chunks. Its gradient runs in chunks too.

        Args:
            function: Returns float tensors that are sums over the voxels that it is given.
            x: The tensor that is split into chunks and gets a gradient.
            weights: Tensors that each call takes whole, and that get gradients.
            data: Tensors that are split into chunks and get no gradient.
        """

        def total(*tensors: tf.Tensor) -> tuple[list[tf.Tensor], Callable]:
            x, *weights = map(tf.stop_gradient, tensors)
            _, sums = self.run(lambda x, *data: ([], function(x, weights, *data)), x, *data)

            def gradient(*d_sums: tf.Tensor) -> list[tf.Tensor]:
                def pull_back(x: tf.Tensor, *data: tf.Tensor) -> tuple[list, list]:
                    with tf.GradientTape(watch_accessed_variables=False) as tape:
                        tape.watch([x, *tensors[1:]])
                        found = list(function(x, tensors[1:], *data))
                    d_x, *d_weights = tape.gradient(found, [x, *tensors[1:]], list(d_sums), "zero")
                    return [d_x], d_weights

                d_x, d_weights = self.run(pull_back, tensors[0], *data)
                return [*d_x, *d_weights]

            return sums, gradient

        return graph.with_gradient(total, x, *weights)


def flatten(x: tf.Tensor, spatial_axes: int) -> tf.Tensor:
    """Merges the spatial axes of `(batch, *spatial, ...)` into one."""
    batch, *rest = graph.shape_of(x)
    return tf.reshape(x, [batch, math.prod(rest[:spatial_axes]), *rest[spatial_axes:]])


def _take(x: tf.Tensor, start: Any, size: Any) -> tf.Tensor:
    batch, _, *rest = graph.shape_of(x)
    return tf.slice(x, [0, start, *[0] * len(rest)], [batch, size, *rest])


def _joined(first: tf.Tensor, others: tf.TensorArray) -> tf.Tensor:
    stacked = tf.ensure_shape(others.stack(), [None, first.shape[0], None, first.shape[2]])
    return tf.concat([first, flatten(tf.transpose(stacked, [1, 0, 2, 3]), 2)], axis=1)
