"""The area of each object's surface, or in a picture its perimeter, by Crofton's formula.

Counting the faces of voxels makes a sphere half as large again as it is. Instead, count the lines
of the grid that enter an object, along each of the 13 directions to a voxel's neighbours. That
gives its shadow in each direction, and the surface is 4 times the mean shadow (in 2D, π times).
"""

import itertools
from collections.abc import Sequence

import numpy as np

from blr_keras.evaluation.objects.components import Slab

_SAMPLED_DIRECTIONS = 20_000


class Surface:
    """A measure for `Components`, on slices of the first axis.

    Args:
        axes: The two or three axes of space.
        voxel_steps: The step from a voxel to the next along each of those, as a matrix's columns.
    """

    def __init__(self, axes: Sequence[int], voxel_steps: np.ndarray) -> None:
        upright = np.linalg.qr(voxel_steps).R
        backwards = np.array(list(itertools.product((-1, 0, 1), repeat=3))[:13])
        self._offsets = backwards[~np.delete(backwards, axes, axis=1).any(axis=1)]
        steps = self._offsets[:, axes] @ upright.T
        lengths = np.linalg.norm(steps, axis=1)
        shadow_per_line = abs(np.linalg.det(upright)) / lengths
        factor = 4 if len(axes) == 3 else np.pi
        weights = factor * _weigh_directions(steps / lengths[:, None]) * shadow_per_line
        # The directions in which lines enter a voxel are the bits of an index into this.
        self._surfaces = np.array(list(itertools.product((0, 1), repeat=len(weights)))) @ weights

    def __call__(self, slab: Slab) -> np.ndarray:
        _, height, width = slab.values.shape
        first = height * width + width + 1  # The first own voxel, which has all 13 neighbours.
        values, offsets = slab.values.ravel(), self._offsets @ (height * width, width, 1)
        own = values[first:]
        # Passes over bytes are quick, and picking voxels out is slow, so that is done only once.
        high, low, differs = np.zeros((3, len(own)), np.uint8)
        for number, offset in enumerate(offsets):
            bits = low if len(offsets) - number <= 8 else high
            np.not_equal(own, values[first + offset : offset], out=differs.view(bool))
            bits += bits
            bits += differs
        entered = np.flatnonzero((own != 0) & ((high | low) != 0))
        codes = high.take(entered).astype(np.uint16) << 8 | low.take(entered)
        pieces = slab.pieces.ravel()[first:].take(entered)
        return slab.sum_by_piece(pieces, self._surfaces.take(codes))


def _weigh_directions(directions: np.ndarray) -> np.ndarray:
    """Returns for each unit vector, in 2D or 3D, the fraction of all directions nearest to it."""
    counts = np.arange(_SAMPLED_DIRECTIONS) + 0.5
    angles = counts * np.pi * (3 - np.sqrt(5))  # The golden angle spreads them evenly.
    samples = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    if directions.shape[1] == 3:
        heights = counts[:, None] / _SAMPLED_DIRECTIONS
        samples = np.hstack([samples * np.sqrt(1 - heights**2), heights])
    nearest = np.abs(samples @ directions.T).argmax(axis=1)
    return np.bincount(nearest, minlength=len(directions)) / _SAMPLED_DIRECTIONS
