"""Pads and standardises an input for the network."""

import math
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from blr_keras.ops import graph
from blr_keras.ops.chunks import Chunks

# Resizing leaves rounding noise on a constant channel, which must not be blown up.
CONSTANT_WITHIN = 1e-6

Transform = Callable[[tf.Tensor], tf.Tensor]
# Takes "min", "max" or "mean", and a function of single voxels. Returns that statistic of the
# function's results, for each example and channel, with the other axes kept at size 1.
Reducer = Callable[[str, Transform], tf.Tensor]


def reflect(x: tf.Tensor, axis: int, positions: tf.Tensor) -> tf.Tensor:
    """Gathers `positions` along a spatial axis; those beyond its ends are mirrored back in."""
    period = 2 * graph.shape_of(x)[1 + axis]
    # Mirror negative positions first, since converters disagree on their modulo.
    positions = tf.maximum(positions, -1 - positions) % period
    return tf.gather(x, tf.minimum(positions, period - 1 - positions), axis=1 + axis)


def round_up(size: Any, multiple: int) -> Any:
    return (size + multiple - 1) // multiple * multiple


def standardize(x: tf.Tensor, valid: tf.Tensor | None = None) -> tf.Tensor:
    """Gives each channel of each example mean 0 and variance 1; a constant one becomes 0.

    Args:
        x: `(batch, *spatial, channels)`.
        valid: A mask with one channel. The voxels outside it do not count, and become 0.
    """
    return masked(fit_standardization(reducer(x, valid))(x), valid)


def fit_standardization(reduce: Reducer) -> Transform:
    """Returns the function that standardises any part of the volume that `reduce` goes over."""
    # The result does not depend on these, so a gradient through them would be only rounding error.
    low, high = reduce("min", tf.stop_gradient), reduce("max", tf.stop_gradient)
    varies = high - low > CONSTANT_WITHIN * abs(high)
    # Not `divide_no_nan`, which LiteRT gets wrong for five axes of free sizes.
    span = tf.where(varies, high - low, tf.constant(math.inf, low.dtype))
    mean = reduce("mean", lambda x: (x - low) / span)

    def centre(x: tf.Tensor) -> tf.Tensor:
        return (x - low) / span - mean

    scale = tf.math.rsqrt(reduce("mean", lambda x: tf.square(centre(x))) + 1e-12)
    return lambda x: centre(x) * scale


def reducer(x: tf.Tensor, valid: tf.Tensor | None = None) -> Reducer:
    """Returns the reducer over the spatial axes of `x`, within the mask `valid`."""

    def reduce(statistic: str, function: Transform) -> tf.Tensor:
        if statistic != "mean":
            return _extreme(statistic, function(x), valid)
        mean = _spatial_mean(masked(function(x), valid))
        return mean if valid is None else mean / _spatial_mean(tf.cast(valid, x.dtype))

    return reduce


def reducer_in_chunks(x: tf.Tensor, valid: tf.Tensor, chunks: Chunks, dtype: tf.DType) -> Reducer:
    """As `reducer`, for `(batch, voxels, channels)` of any type, which it casts to `dtype`."""

    def reduce(statistic: str, function: Transform) -> tf.Tensor:
        def reduce_chunk(x: tf.Tensor, valid: tf.Tensor) -> tuple[list, list]:
            values = function(tf.cast(x, dtype))
            if statistic != "mean":
                return [_extreme(statistic, values, valid)], []
            terms = masked(values, valid), valid  # Sums this long need 64 bits.
            return [], [tf.reduce_sum(tf.cast(t, tf.float64), 1, keepdims=True) for t in terms]

        extremes, sums = chunks.run(reduce_chunk, x, valid)
        if statistic != "mean":
            return _extreme(statistic, extremes[0], None)
        return tf.cast(sums[0] / sums[1], dtype)

    return reduce


def outside_padding(differs: tf.Tensor) -> tf.Tensor:
    """Returns the mask of the voxels that lie on no slice of padding, along any axis.

    Args:
        differs: `(batch, *spatial, 1)`: whether a voxel holds anything but the padding's value. An
            example that holds nothing else counts whole.
    """
    axes, valid = range(1, differs.shape.rank - 1), tf.ones_like(differs)
    for axis in axes:
        valid &= tf.reduce_any(differs, [other for other in axes if other != axis], keepdims=True)
    return valid | ~tf.reduce_any(differs, list(axes), keepdims=True)


def masked(x: tf.Tensor, valid: tf.Tensor | None) -> tf.Tensor:
    """Returns `x` with zeros outside the mask, if there is one."""
    return x if valid is None else tf.where(valid, x, tf.zeros([], x.dtype))


def _extreme(statistic: str, x: tf.Tensor, valid: tf.Tensor | None) -> tf.Tensor:
    reduce, neutral = (
        (tf.reduce_min, math.inf) if statistic == "min" else (tf.reduce_max, -math.inf)
    )
    if valid is not None:
        x = tf.where(valid, x, tf.constant(neutral, x.dtype))
    return reduce(x, list(range(1, x.shape.rank - 1)), keepdims=True)


def _spatial_mean(x: tf.Tensor) -> tf.Tensor:
    for axis in range(1, x.shape.rank - 1):  # Short sums keep float32 accurate on any size.
        x = tf.reduce_mean(x, axis, keepdims=True)
    return x
