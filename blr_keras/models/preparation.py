"""Pads and standardises an input for the network."""

import math
from typing import Any

import tensorflow as tf

from blr_keras.ops import graph

# Resizing leaves rounding noise on a constant channel, which must not be blown up.
CONSTANT_WITHIN = 1e-6


def reflect(x: tf.Tensor, axis: int, positions: tf.Tensor) -> tf.Tensor:
    """Gathers `positions` along a spatial axis; those beyond its ends are mirrored back in."""
    period = 2 * graph.shape_of(x)[1 + axis]
    # Mirror negative positions first, since converters disagree on their modulo.
    positions = tf.maximum(positions, -1 - positions) % period
    return tf.gather(x, tf.minimum(positions, period - 1 - positions), axis=1 + axis)


def round_up(size: Any, multiple: int) -> Any:
    return (size + multiple - 1) // multiple * multiple


def standardize(x: tf.Tensor) -> tf.Tensor:
    """Gives each channel of each example mean 0 and variance 1; a constant one becomes 0."""
    axes = list(range(1, x.shape.rank - 1))
    low, high = tf.reduce_min(x, axes, keepdims=True), tf.reduce_max(x, axes, keepdims=True)
    varies = high - low > CONSTANT_WITHIN * abs(high)
    # Not `divide_no_nan`, which LiteRT gets wrong for five axes of free sizes.
    x = (x - low) / tf.where(varies, high - low, tf.constant(math.inf, x.dtype))
    x -= _spatial_mean(x)
    return x * tf.math.rsqrt(_spatial_mean(x * x) + 1e-12)


def _spatial_mean(x: tf.Tensor) -> tf.Tensor:
    for axis in range(1, x.shape.rank - 1):  # Short sums keep float32 accurate on any size.
        x = tf.reduce_mean(x, axis, keepdims=True)
    return x
