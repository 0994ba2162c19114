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

from keras import ops

from blr_keras.backends import Tensor, backend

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

    count: Tensor
    low: Tensor
    high: Tensor
    mean: Tensor
    variance: Tensor

    def standardize(self, x: Tensor) -> Tensor:
        """Standardises any part of the volume that was measured."""
        varies = self.high - self.low > CONSTANT_WITHIN * abs(self.high)
        return self.centre(x) * (ops.cast(varies, x.dtype) * self.scale)

    def restore(self, standardized: Tensor) -> Tensor:
        """Undoes `standardize`."""
        return self.low + (self.high - self.low) * (self.mean + standardized / self.scale)

    def centre(self, x: Tensor) -> Tensor:
        return (x - self.low) / _span(self.low, self.high) - self.mean

    @property
    def scale(self) -> Tensor:
        return ops.rsqrt(self.variance + 1e-12)


@dataclasses.dataclass(frozen=True)
class Padding:
    """Slices, along any axis, that hold nothing but `value`. They do not count in the moments.

    Attributes:
        value: The value of the padding.
        limit: The padding is standardised like the rest, and then clipped to this magnitude.
    """

    value: float
    limit: float = 0

    def differs(self, x: Tensor) -> Tensor:
        """Returns, with one channel, whether each voxel holds anything but the padding's value."""
        return ops.any(x != self.value, -1, keepdims=True)

    def fill(self, moments: Moments, x: Tensor, valid: Tensor) -> Tensor:
        """Returns standardised values with the padding set to its own."""
        own = moments.centre(ops.convert_to_tensor(self.value, ops.dtype(x))) * moments.scale
        return ops.where(valid, x, ops.clip(own, -self.limit, self.limit))


# Slices of zeros may as well be an object's dark background, which must stay visible.
ZEROS = Padding(0, limit=4)


def standardize(x: Tensor, padding: Padding | None = None) -> Tensor:
    """Standardises a whole `(batch, *spatial, channels)`."""
    if padding is None:
        return measure(x).standardize(x)
    valid = outside_padding(find_used_slices(padding.differs(x)))
    moments = measure(x, valid)
    return padding.fill(moments, moments.standardize(x), valid)


def measure(x: Tensor, valid: Tensor | None = None) -> Moments:
    """Returns the moments of `(batch, *spatial, channels)`, within a mask of one channel."""
    axes = list(range(1, len(x.shape) - 1))
    # The result does not depend on the range, so a gradient through it would be only rounding.
    low = ops.stop_gradient(ops.min(_masked(x, valid, math.inf), axes, keepdims=True))
    high = ops.stop_gradient(ops.max(_masked(x, valid, -math.inf), axes, keepdims=True))
    voxels = ops.cast(math.prod(ops.cast(size, x.dtype) for size in ops.shape(x)[1:-1]), x.dtype)
    count = voxels if valid is None else _sum(ops.cast(valid, x.dtype))
    # Each copy replaces the one before, so that an eager backend holds two at most.
    x = (x - low) / _span(low, high)
    mean = _sum(_masked(x, valid, 0)) / count
    x = x - mean
    x = ops.square(x)
    variance = _sum(_masked(x, valid, 0)) / count
    return Moments(count * ops.ones_like(low), low, high, mean, variance)


def merge(parts: Moments) -> Moments:
    """Returns the moments of a whole, from those of its parts in a row along axis 1."""
    count, lows, highs, means, variances = (ops.cast(x, backend.widest_float) for x in parts)
    used, total = count > 0, ops.sum(count, 1, keepdims=True)
    low = ops.min(_masked(lows, used, math.inf), 1, keepdims=True)
    high = ops.max(_masked(highs, used, -math.inf), 1, keepdims=True)

    def average(x: Tensor) -> Tensor:
        return ops.sum(_masked(count * x, used, 0), 1, keepdims=True) / total

    ratios = (highs - lows) / _span(low, high)
    means = (lows - low) / _span(low, high) + ratios * means
    mean = average(means)
    variance = average(ratios**2 * variances + (means - mean) ** 2)
    return Moments(*(ops.cast(x, parts.low.dtype) for x in (total, low, high, mean, variance)))


def find_used_slices(differs: Tensor) -> list[Tensor]:
    """Returns for each spatial axis which slices are no padding, with the other axes at size 1."""
    axes = range(1, len(differs.shape) - 1)
    others = ([other for other in axes if other != axis] for axis in axes)
    return [ops.any(differs, each, keepdims=True) if each else differs for each in others]


def outside_padding(used: Sequence[Tensor], box: Sequence[slice] = ()) -> Tensor:
    """Returns the mask of the voxels that lie on no slice of padding.

    Args:
        used: What `find_used_slices` has returned. An example of nothing but padding counts whole.
        box: The part of the volume to return, if not all.
    """
    used = [x | ~ops.any(x, 1 + axis, keepdims=True) for axis, x in enumerate(used)]
    for axis, span in enumerate(box):
        used[axis] = used[axis][(slice(None),) * (1 + axis) + (span,)]
    return functools.reduce(operator.and_, used)


def _span(low: Tensor, high: Tensor) -> Tensor:
    # Not `divide_no_nan`, which LiteRT gets wrong for five axes of free sizes.
    return ops.where(high > low, high - low, ops.ones_like(low))


def _masked(x: Tensor, valid: Tensor | None, otherwise: float) -> Tensor:
    return (
        x if valid is None else ops.where(valid, x, ops.convert_to_tensor(otherwise, ops.dtype(x)))
    )


def _sum(x: Tensor) -> Tensor:
    for axis in range(1, len(x.shape) - 1):  # Short sums keep float32 accurate on any size.
        x = ops.sum(x, axis, keepdims=True)
    return x
