"""Gives each channel of each example mean 0 and variance 1, and a constant channel 0.

The moments of a volume's parts merge into those of the whole, so the same functions serve a whole
tensor, its chunks, the tiles of a large array and the shards on several devices.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from blr_keras.ops import graph

# Resizing leaves rounding noise on a constant channel, which must not be blown up.
CONSTANT_WITHIN = 1e-6


class Moments(NamedTuple):
    """Statistics of each example and channel. The spatial axes are kept, at size 1.

    Attributes:
        count: Number of voxels.
        low, high: The smallest and the largest value.
        mean, variance: The moments of the values after `low` to `high` is mapped to 0 to 1. This
            keeps float32 accurate at any scale and offset.
    """

    count: tf.Tensor
    low: tf.Tensor
    high: tf.Tensor
    mean: tf.Tensor
    variance: tf.Tensor

    def standardize(self, x: tf.Tensor) -> tf.Tensor:
        """Standardises any part of the volume that was measured."""
        varies = self.high - self.low > CONSTANT_WITHIN * abs(self.high)
        return self.centre(x) * (tf.cast(varies, x.dtype) * self.scale)

    def restore(self, standardized: tf.Tensor) -> tf.Tensor:
        """Undoes `standardize`."""
        return self.low + (self.high - self.low) * (self.mean + standardized / self.scale)

    def centre(self, x: tf.Tensor) -> tf.Tensor:
        return (x - self.low) / _span(self.low, self.high) - self.mean

    @property
    def scale(self) -> tf.Tensor:
        return tf.math.rsqrt(self.variance + 1e-12)


@dataclasses.dataclass(frozen=True)
class Padding:
    """Slices, along any axis, that hold nothing but `value`. They do not count in the moments.

    Attributes:
        value: The value of the padding.
        limit: The padding is standardised like the rest, and then clipped to this magnitude.
    """

    value: float
    limit: float = 0

    def differs(self, x: tf.Tensor) -> tf.Tensor:
        """Returns, with one channel, whether each voxel holds anything but the padding's value."""
        return tf.reduce_any(x != self.value, -1, keepdims=True)

    def fill(self, moments: Moments, x: tf.Tensor, valid: tf.Tensor) -> tf.Tensor:
        """Returns standardised values with the padding set to its own."""
        own = moments.centre(tf.constant(self.value, x.dtype)) * moments.scale
        return tf.where(valid, x, tf.clip_by_value(own, -self.limit, self.limit))


# Slices of zeros may as well be an object's dark background, which must stay visible.
ZEROS = Padding(0, limit=4)


def standardize(x: tf.Tensor, padding: Padding | None = None) -> tf.Tensor:
    """Standardises a whole `(batch, *spatial, channels)`."""
    if padding is None:
        return measure(x).standardize(x)
    valid = outside_padding(find_used_slices(padding.differs(x)))
    moments = measure(x, valid)
    return padding.fill(moments, moments.standardize(x), valid)


def measure(x: tf.Tensor, valid: tf.Tensor | None = None) -> Moments:
    """Returns the moments of `(batch, *spatial, channels)`, within a mask of one channel."""
    axes = list(range(1, x.shape.rank - 1))
    # The result does not depend on the range, so a gradient through it would be only rounding.
    low = tf.stop_gradient(tf.reduce_min(_masked(x, valid, math.inf), axes, keepdims=True))
    high = tf.stop_gradient(tf.reduce_max(_masked(x, valid, -math.inf), axes, keepdims=True))
    voxels = tf.cast(math.prod(graph.shape_of(x)[1:-1]), x.dtype)
    count = voxels if valid is None else _sum(tf.cast(valid, x.dtype))
    unit = (x - low) / _span(low, high)
    mean = _sum(_masked(unit, valid, 0)) / count
    variance = _sum(_masked(tf.square(unit - mean), valid, 0)) / count
    return Moments(count * tf.ones_like(low), low, high, mean, variance)


def merge(parts: Moments) -> Moments:
    """Returns the moments of a whole, from those of its parts in a row along axis 1."""
    count, lows, highs, means, variances = (tf.cast(x, tf.float64) for x in parts)
    used, total = count > 0, tf.reduce_sum(count, 1, keepdims=True)
    low = tf.reduce_min(_masked(lows, used, math.inf), 1, keepdims=True)
    high = tf.reduce_max(_masked(highs, used, -math.inf), 1, keepdims=True)

    def average(x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(_masked(count * x, used, 0), 1, keepdims=True) / total

    ratios = (highs - lows) / _span(low, high)
    means = (lows - low) / _span(low, high) + ratios * means
    mean = average(means)
    variance = average(ratios**2 * variances + (means - mean) ** 2)
    return Moments(*(tf.cast(x, parts.low.dtype) for x in (total, low, high, mean, variance)))


def find_used_slices(differs: tf.Tensor) -> list[tf.Tensor]:
    """Returns for each spatial axis which slices are no padding, with the other axes at size 1."""
    axes = range(1, differs.shape.rank - 1)
    others = ([other for other in axes if other != axis] for axis in axes)
    return [tf.reduce_any(differs, each, keepdims=True) if each else differs for each in others]


def outside_padding(used: Sequence[tf.Tensor], box: Sequence[slice] = ()) -> tf.Tensor:
    """Returns the mask of the voxels that lie on no slice of padding.

    Args:
        used: What `find_used_slices` has returned. An example of nothing but padding counts whole.
        box: The part of the volume to return, if not all.
    """
    used = [x | ~tf.reduce_any(x, 1 + axis, keepdims=True) for axis, x in enumerate(used)]
    for axis, span in enumerate(box):
        used[axis] = used[axis][(slice(None),) * (1 + axis) + (span,)]
    return functools.reduce(operator.and_, used)


def _span(low: tf.Tensor, high: tf.Tensor) -> tf.Tensor:
    # Not `divide_no_nan`, which LiteRT gets wrong for five axes of free sizes.
    return tf.where(high > low, high - low, tf.ones([], low.dtype))


def _masked(x: tf.Tensor, valid: tf.Tensor | None, otherwise: float) -> tf.Tensor:
    return x if valid is None else tf.where(valid, x, tf.constant(otherwise, x.dtype))


def _sum(x: tf.Tensor) -> tf.Tensor:
    for axis in range(1, x.shape.rank - 1):  # Short sums keep float32 accurate on any size.
        x = tf.reduce_sum(x, axis, keepdims=True)
    return x
