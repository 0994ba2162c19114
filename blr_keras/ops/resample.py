"""Bringing raw volumes onto the network's grid and scale, and results back."""

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from blr_keras.ops import graph

# Resizing leaves rounding noise on a constant channel, which must not be blown up.
CONSTANT_WITHIN = 1e-6


def resize(x: tf.Tensor, sizes: Sequence[Any]) -> tf.Tensor:
    """Linear resampling of `(batch, *spatial, channels)`, which does not alias when it shrinks.

    An axis whose size is None stays as it is.
    """
    for axis, size in enumerate(sizes, start=1):
        shape = graph.shape_of(x)
        old = shape[axis]
        if size is None or (isinstance(size, int) and isinstance(old, int) and size == old):
            continue
        order = [*range(axis), *range(axis + 1, len(shape)), axis]
        lines = tf.reshape(tf.transpose(x, order), [-1, old]) @ _triangle_filter(old, size, x.dtype)
        x = tf.reshape(lines, [*shape[:axis], *shape[axis + 1 :], size])
        x = tf.transpose(x, [order.index(i) for i in range(len(shape))])
    return x


def reflect(x: tf.Tensor, axis: int, positions: tf.Tensor) -> tf.Tensor:
    """Takes `positions` along a spatial axis, which mirrors at its ends as often as needed."""
    period = 2 * graph.shape_of(x)[1 + axis]
    positions %= period
    return tf.gather(x, tf.minimum(positions, period - 1 - positions), axis=1 + axis)


def move_axis(x: tf.Tensor, source: int, destination: int) -> tf.Tensor:
    """Moves a spatial axis."""
    if source == destination:
        return x
    order = [axis for axis in range(x.shape.rank) if axis != 1 + source]
    order.insert(1 + destination, 1 + source)
    return tf.transpose(x, order)


def round_up(size: Any, multiple: int) -> Any:
    return size + -size % multiple


def standardize(x: tf.Tensor) -> tf.Tensor:
    """Gives each channel of each example mean 0 and variance 1; a constant one becomes 0."""
    axes = list(range(1, x.shape.rank - 1))
    low, high = tf.reduce_min(x, axes, keepdims=True), tf.reduce_max(x, axes, keepdims=True)
    spread = tf.where(high - low > CONSTANT_WITHIN * abs(high), high - low, tf.zeros_like(high))
    x = tf.math.divide_no_nan(x - low, spread)
    x -= _spatial_mean(x)
    return x * tf.math.rsqrt(_spatial_mean(x * x) + 1e-12)


def _spatial_mean(x: tf.Tensor) -> tf.Tensor:
    for axis in range(1, x.shape.rank - 1):  # Short sums keep float32 accurate on any size.
        x = tf.reduce_mean(x, axis, keepdims=True)
    return x


def _triangle_filter(old: Any, new: Any, dtype: tf.DType) -> tf.Tensor:
    old, new = tf.cast(old, dtype), tf.cast(new, dtype)
    centres = (tf.range(new) + 0.5) * (old / new) - 0.5
    distances = tf.abs(tf.range(old)[:, None] - centres) / tf.maximum(old / new, 1.0)
    weights = tf.maximum(1.0 - distances, 0.0)
    return weights / tf.reduce_sum(weights, axis=0)


def box(images: tf.Tensor, size: int) -> tf.Tensor:
    """The mean of each pixel's square window, within `(batch, height, width, channels)`."""
    return tf.nn.avg_pool2d(images, size, 1, "SAME")
