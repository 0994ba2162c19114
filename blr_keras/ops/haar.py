"""Orthonormal level changes: each chosen axis halves, and the channels double.

Tensors are `(batch, *spatial, channels)` and `axes` count the spatial axes from 0. Fine channel
`c` becomes the coarse channels `c * bands` to `(c + 1) * bands - 1`, with `bands = 2 ** len(axes)`.
A band's binary digits say, in the order of `axes`, whether it is the sum or the difference along
that axis (Haar), or the even or the odd sample (checkerboard).
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from keras import ops

from blr_keras.backends import Tensor, backend
from blr_keras.ops.sizes import for_reshaping

TRANSFORMS = ("haar", "checkerboard")


def coarsen(x: Tensor, axes: Sequence[int], transform: str = "haar") -> Tensor:
    """Applies W: halves each of `axes`, and doubles the channels for each."""
    batch, *sizes, channels = for_reshaping(x)
    coarse = [size // 2 if axis in axes else size for axis, size in enumerate(sizes)]
    split, order = _split_into_pairs(coarse, axes)
    x = ops.transpose(backend.reshape(x, [batch, *split, channels]), order)
    if transform == "haar":
        x = _sums_and_differences(x, len(axes))
    return backend.reshape(x, [batch, *coarse, channels * 2 ** len(axes)])


def refine(x: Tensor, axes: Sequence[int], transform: str = "haar") -> Tensor:
    """Applies the inverse of W, which is also its transpose."""
    batch, *coarse, channels = for_reshaping(x)
    channels //= 2 ** len(axes)
    if transform == "haar":
        x = _sums_and_differences(x, len(axes))
    x = backend.reshape(x, [batch, *coarse, channels, *[2] * len(axes)])
    x = ops.transpose(x, np.argsort(_split_into_pairs(coarse, axes)[1]).tolist())
    sizes = [size * 2 if axis in axes else size for axis, size in enumerate(coarse)]
    return backend.reshape(x, [batch, *sizes, channels])


def _split_into_pairs(coarse: Sequence[int], axes: Sequence[int]) -> tuple[list[int], list[int]]:
    """Returns the spatial shape with `axes` split into pairs, and an order with those last."""
    split: list[int] = []
    places = {}
    for axis, size in enumerate(coarse):
        split.append(size)
        if axis in axes:
            split.append(2)
            places[axis] = len(split)
    pairs = [places[axis] for axis in axes]
    return split, [axis for axis in range(len(split) + 2) if axis not in pairs] + pairs


def _sums_and_differences(x: Tensor, count: int) -> Tensor:
    """Haar-transforms each run of `2 ** count` values. This map is its own inverse."""
    bands = 2**count
    if backend.on_gpu():  # A matrix product would round the states to TensorFloat-32.
        for axis in range(count):
            # Not by a split, which on a GPU may take only fewer than 2³¹ elements.
            pairs = backend.reshape(x, [-1, 2 * 2**axis])
            even, odd = pairs[:, : 2**axis], pairs[:, 2**axis :]
            x = ops.concatenate([even + odd, even - odd], axis=1)
        return x * bands**-0.5
    signs = functools.reduce(np.kron, [np.array([[1, 1], [1, -1]])] * count)
    # A product with 4 columns is as slow as one with 16, so put several runs in each row.
    runs = math.gcd(math.prod(size or 1 for size in x.shape) // bands or 1, max(1, 16 // bands))
    matrix = np.kron(np.eye(runs), signs * bands**-0.5)
    return backend.reshape(x, [-1, len(matrix)]) @ ops.convert_to_tensor(matrix, ops.dtype(x))
