"""Finds the slices on which a label volume was drawn."""

from collections.abc import Sequence

import numpy as np


def drawn_planes(
    marked: np.ndarray, spacing: Sequence[float] | None, axis: int | None
) -> tuple[int, list[list[int]]]:
    """Finds the slices on which a volume was painted.

    Isolated painted slices are recognised on any axis. The remaining voxels are assigned to the
    slices of one axis.

    Args:
        marked: A boolean volume of the painted voxels.
        spacing: The size of a voxel. A tie between axes goes to the coarser one.
        axis: The axis for the remaining voxels. None takes the one with the fewest slices to hold
            them.

    Returns:
        The main labelled axis, and for each axis the indices of its painted slices.
    """
    coarseness = spacing or (1.0, 1.0, 1.0)
    planes = [lone_planes(marked, candidate) for candidate in range(3)]
    rest = marked & ~cover(planes, marked.shape) if any(planes) else marked
    touched = [_touched(rest, candidate) for candidate in range(3)]
    fewest = min(range(3), key=lambda a: (len(touched[a]), -len(planes[a]), -coarseness[a]))
    chosen = fewest if axis is None else axis
    planes[chosen] = sorted(planes[chosen] + touched[chosen])
    if axis is None:
        axis = min(range(3), key=lambda a: (-len(planes[a]), -coarseness[a]))
    return axis, planes


def lone_planes(marked: np.ndarray, axis: int) -> list[int]:
    """Returns the slices along `axis` whose paint is largely absent from both neighbours."""
    slices = np.moveaxis(marked, axis, 0)
    found = []
    for index in _touched(marked, axis):
        lone = slices[index].copy()
        count = np.count_nonzero(lone)
        for neighbour in (index - 1, index + 1):
            if 0 <= neighbour < len(slices):
                lone &= ~slices[neighbour]
        # A slice drawn on another axis crosses this one as a line, which holds no 2x2 block.
        blocks = lone[1:, 1:] & lone[1:, :-1] & lone[:-1, 1:] & lone[:-1, :-1]
        if np.count_nonzero(blocks) > 0.2 * count:
            found.append(index)
    return found


def cover(planes: Sequence[Sequence[int]], shape: Sequence[int]) -> np.ndarray:
    """Returns which voxels lie on any of the slices."""
    covered = np.zeros(shape, bool)
    for axis, indices in enumerate(planes):
        np.moveaxis(covered, axis, 0)[list(indices)] = True
    return covered


def _touched(marked: np.ndarray, axis: int) -> list[int]:
    others = tuple(other for other in range(3) if other != axis)
    return np.flatnonzero(marked.any(axis=others)).tolist()
