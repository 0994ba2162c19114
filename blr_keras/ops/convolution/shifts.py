"""Moving the taps of leading axes between space and channels. Beyond the ends lie zeros.

The two maps are each other's transposes. Each has a general form, of a few copies for every tap,
and two quicker ones: a small tensor looks all voxels up in a table, and a thin one is convolved
with ones and zeros.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from blr_keras.ops import graph
from blr_keras.ops.convolution import stock

_SMALL_BYTES = 4 * 2**20  # With all its taps. This much stays in a processor's cache.
_THIN = 32  # Channels, with all their taps.


def spread(hidden: tf.Tensor, taps: Sequence[int]) -> tf.Tensor:
    """A copy of the channels for each tap, shifted against that tap's offset."""
    if taps and is_small(hidden.shape, taps):
        *sizes, rank = hidden.shape
        rows = _looked_up(tf.reshape(hidden, [-1, rank]), _neighbours(sizes, taps)[::-1].T)
        return tf.reshape(rows, [*sizes, -1])
    if _is_thin(hidden.shape, taps, math.prod(taps)):
        return _along_first_axis(hidden, _picks(taps[0], hidden.shape[-1])[::-1].swapaxes(1, 2))
    for axis, count in reversed(list(enumerate(taps))):
        copies = [_shifted(hidden, axis, count // 2 - tap) for tap in range(count)]
        hidden = tf.concat(copies, axis=-1)
    return hidden


def sum_taps(wide: tf.Tensor, taps: Sequence[int]) -> tf.Tensor:
    """Adds up each tap's channels, shifted by that tap's offset."""
    if taps and is_small(wide.shape):
        sizes, count = wide.shape[:-1], math.prod(taps)
        voxels = _neighbours(sizes, taps)
        places = np.where(voxels < 0, -1, voxels * count + np.arange(count)[:, None])
        rows = _looked_up(tf.reshape(wide, [-1, wide.shape[-1] // count]), places)
        return tf.reshape(tf.reduce_sum(rows, 0), [*sizes, -1])
    if _is_thin(wide.shape, taps):
        return _along_first_axis(wide, _picks(taps[0], wide.shape[-1] // taps[0]))
    for axis, count in enumerate(taps):
        parts = enumerate(tf.split(wide, count, axis=-1), -(count // 2))
        wide = tf.add_n([_shifted(part, axis, offset) for offset, part in parts])
    return wide


def is_small(shape: tf.TensorShape, taps: Sequence[int] = ()) -> bool:
    """Whether a tensor is known to be so even once it is spread over `taps`."""
    values = shape.num_elements()
    return bool(values) and 4 * values * math.prod(taps) <= _SMALL_BYTES


def pad(x: tf.Tensor, axis: int, before: int, behind: int) -> tf.Tensor:
    return tf.pad(x, [[before, behind] if i == 1 + axis else [0, 0] for i in range(x.shape.rank)])


def _shifted(x: tf.Tensor, axis: int, offset: int) -> tf.Tensor:
    """At each position, the value `offset` further along `axis`."""
    if not offset:
        return x
    begin = [max(offset, 0) if i == 1 + axis else 0 for i in range(x.shape.rank)]
    return tf.slice(pad(x, axis, max(-offset, 0), max(offset, 0)), begin, graph.shape_of(x))


def _is_thin(shape: tf.TensorShape, taps: Sequence[int], copies: int = 1) -> bool:
    """Whether a volume's rows are so short that a convolution moves them quicker than a copy."""
    return shape.rank == 5 and len(taps) == 1 and taps[0] > 1 and shape[-1] * copies <= _THIN


def _picks(count: int, rank: int) -> np.ndarray:
    """A kernel of `(count, count * rank, rank)`, in which each tap takes its own channels."""
    return np.eye(count * rank).reshape(-1, count, rank).swapaxes(0, 1)


def _along_first_axis(x: tf.Tensor, kernel: np.ndarray) -> tf.Tensor:
    return stock.convolve(x, tf.constant(kernel[:, None, None], x.dtype))


def _neighbours(sizes: Sequence[int], taps: Sequence[int]) -> np.ndarray:
    """For each tap and voxel, the number of the voxel that the tap falls on; -1 beyond the ends."""
    window = [1, *taps, *[1] * (len(sizes) - 1 - len(taps))]
    numbers = np.arange(math.prod(sizes)).reshape(sizes)
    numbers = np.pad(numbers, [[count // 2] * 2 for count in window], constant_values=-1)
    corners = itertools.product(*map(range, window))
    return np.stack([numbers[tuple(map(slice, at, np.add(at, sizes)))].ravel() for at in corners])


def _looked_up(rows: tf.Tensor, places: np.ndarray) -> tf.Tensor:
    """The rows at `places`, and zeros for -1."""
    return tf.gather(tf.pad(rows, [[1, 0], [0, 0]]), (places + 1).astype(np.int32))
