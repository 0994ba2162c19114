"""Finds the slices on which a label volume was drawn."""

from collections.abc import Sequence

import numpy as np

_DEEPEST_BRUSH = 3


def drawn_planes(
    marked: np.ndarray, spacing: Sequence[float] | None, axis: int | None
) -> tuple[int, list[list[int]]]:
    """Finds the slices on which a volume was painted.

    Isolated painted slices are recognised on any axis, also if the brush was a few voxels deep. The
    remaining voxels are assigned to the slices of one axis.

    Args:
        marked: A boolean volume of the painted voxels.
        spacing: The size of a voxel. A tie between axes goes to the coarser one.
        axis: The axis for the remaining voxels. None takes the one with the fewest slices to hold
            them.

    Returns:
        The main labelled axis, and for each axis the indices of its painted slices.
    """
    coarseness = spacing or (1.0, 1.0, 1.0)

    def complete(lone: list[list[int]]) -> list[list[int]]:
        rest = marked & ~cover(lone, marked.shape) if any(lone) else marked
        touched = [_touched(rest, candidate) for candidate in range(3)]
        fewest = min(range(3), key=lambda a: (len(touched[a]), -len(lone[a]), -coarseness[a]))
        chosen = fewest if axis is None else axis
        return [sorted(lone[a] + touched[a]) if a == chosen else lone[a] for a in range(3)]

    thin = [lone_planes(marked, candidate) for candidate in range(3)]
    thick = [sorted({*thin[a], *_find_thick_planes(marked, a)}) for a in range(3)]
    readings = [thin] if thick == thin else [thin, thick, _extend_greedily(marked, thick)]
    planes = min(map(complete, filter(None, readings)), key=lambda each: sum(map(len, each)))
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
        if np.count_nonzero(_find_blocks(lone)) > 0.2 * count:
            found.append(index)
    return found


def _find_thick_planes(marked: np.ndarray, axis: int) -> list[int]:
    """Returns the slices along `axis` that a brush two or three voxels deep has painted."""
    slices, found = np.moveaxis(marked, axis, 0), set[int]()
    areas = np.pad(np.count_nonzero(slices, axis=(1, 2)), 1)
    for depth in range(2, min(_DEEPEST_BRUSH + 1, len(slices))):
        for start in range(len(slices) - depth + 1):
            before, *own, after = areas[start : start + depth + 2]
            if min(own) <= 1.1 * max(before, after):
                continue
            lone = np.logical_and.reduce(slices[start : start + depth])
            for neighbour in (start - 1, start + depth):
                if 0 <= neighbour < len(slices):
                    lone &= ~slices[neighbour]
            for _ in range(_DEEPEST_BRUSH - 1):  # A thick plane crosses as a thick line.
                lone = _find_blocks(lone)
            if np.count_nonzero(lone) > 0.1 * min(own):
                found.update(range(start, start + depth))
    return sorted(found)


def _extend_greedily(marked: np.ndarray, planes: list[list[int]]) -> list[list[int]]:
    """Adds the planes that hold most of the other paint, as many as two more thick ones would be.

    Through a small object, thick planes leave too little of each other to be recognised alone. It
    returns nothing if that does not cover all paint.
    """
    planes, rest = list(map(list, planes)), marked & ~cover(planes, marked.shape)
    for _ in range(2 * _DEEPEST_BRUSH):
        areas = [np.count_nonzero(rest, axis=others) for others in ((1, 2), (0, 2), (0, 1))]
        axis = max(range(3), key=lambda a: areas[a].max())
        if areas[axis].any():
            planes[axis] = sorted([*planes[axis], int(areas[axis].argmax())])
            np.moveaxis(rest, axis, 0)[areas[axis].argmax()] = False
    return [] if rest.any() else planes


def _find_blocks(marked: np.ndarray) -> np.ndarray:
    """Returns where a 2x2 block of marked pixels starts."""
    return marked[1:, 1:] & marked[1:, :-1] & marked[:-1, 1:] & marked[:-1, :-1]


def cover(planes: Sequence[Sequence[int]], shape: Sequence[int]) -> np.ndarray:
    """Returns which voxels lie on any of the slices."""
    covered = np.zeros(shape, bool)
    for axis, indices in enumerate(planes):
        np.moveaxis(covered, axis, 0)[list(indices)] = True
    return covered


def _touched(marked: np.ndarray, axis: int) -> list[int]:
    others = tuple(other for other in range(3) if other != axis)
    return np.flatnonzero(marked.any(axis=others)).tolist()
