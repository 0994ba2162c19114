"""Resizing and smoothing volumes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from blr_keras.ops import graph


def resize(x: tf.Tensor, sizes: Sequence[Any]) -> tf.Tensor:
    """Linear resampling of `(batch, *spatial, channels)`, which does not alias when it reduces.

    An axis whose size is None stays as it is.
    """
    for axis, size in enumerate(sizes, start=1):
        shape = graph.shape_of(x)
        old = shape[axis]
        if size is None or (isinstance(size, int) and isinstance(old, int) and size == old):
            continue
        order = [*range(axis), *range(axis + 1, len(shape)), axis]
        lines = _resized_lines(tf.reshape(tf.transpose(x, order), [-1, old]), old, size)
        x = tf.reshape(lines, [*shape[:axis], *shape[axis + 1 :], size])
        x = tf.transpose(x, [order.index(i) for i in range(len(shape))])
    return x


def resize_array(array: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """`resize` for the leading axes of a NumPy array with channels last, as float32."""
    array = np.asarray(array, np.float32)
    if tuple(sizes) == array.shape[: len(sizes)]:
        return array
    with tf.device("CPU:0"):
        return resize(tf.constant(array[None]), sizes)[0].numpy()


def _resized_lines(lines: tf.Tensor, old: Any, new: Any) -> tf.Tensor:
    weights = _triangle_filter(old, new, lines.dtype)
    if not graph.has_gpu():  # Not `on_gpu`: XLA ignores a request for the CPU.
        return lines @ weights
    # A GPU rounds the factors to 11 bits, which must go to the variation and not to an offset.
    offset = tf.reduce_mean(lines, axis=1, keepdims=True)
    return (lines - offset) @ weights + offset


def _triangle_filter(old: Any, new: Any, dtype: tf.DType) -> tf.Tensor:
    old, new = tf.cast(old, dtype), tf.cast(new, dtype)
    centres = (tf.range(new) + 0.5) * (old / new) - 0.5
    distances = tf.abs(tf.range(old)[:, None] - centres) / tf.maximum(old / new, 1.0)
    weights = tf.maximum(1.0 - distances, 0.0)
    return weights / tf.reduce_sum(weights, axis=0)


def box(images: tf.Tensor, size: int) -> tf.Tensor:
    """The mean of each pixel's square window, within `(batch, height, width, channels)`."""
    return tf.nn.avg_pool2d(images, size, 1, "SAME")
