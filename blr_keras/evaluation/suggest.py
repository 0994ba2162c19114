"""Chooses the slices to label next."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_SAMPLED_PIXELS = 2**16
_CANDIDATES, _PASSES = 500, 5
_REACH = 1 / 16  # The distance at which a label's benefit is 1/e, as a fraction of all slices.
# Added to each union, as a fraction of the object's mean area, so that slight uncertainty does not
# make an empty slice look worst.
_LEAST_AREA = 0.1


def uncertain_areas(probabilities: np.ndarray) -> np.ndarray:
    """Returns (2, K - 1) areas for an (H, W, K) slice: each object's expected error and union."""
    step = max(1, math.isqrt(math.prod(probabilities.shape[:2]) // _SAMPLED_PIXELS))
    return _mark_errors(probabilities[::step, ::step]).sum(axis=(2, 3))


def _mark_errors(probabilities: np.ndarray) -> np.ndarray:
    """Returns what each pixel adds to those areas, as (2, K - 1, H, W)."""
    objects = np.moveaxis(probabilities[..., 1:], -1, 0).copy()
    return np.stack([np.minimum(objects, 1 - objects), np.where(objects > 0.5, 1, objects)])


def uncertainty(slices: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Returns the expected 1 - J of each slice, from its `uncertain_areas`."""
    missed, union = np.moveaxis(np.array(slices), 1, 0)
    return (missed / (union + _LEAST_AREA * union.mean(axis=0) + 1)).mean(axis=1)


class CrossingUncertainty:
    """Gathers the uncertainty of the planes that cross the slices of `axis`, as those come."""

    def __init__(self, axis: int) -> None:
        self._areas: dict[int, Any] = {other: 0 for other in range(3) if other != axis}
        self._seen = 0

    def add(self, index: int, probabilities: np.ndarray) -> None:
        """Takes an (H, W, K) slice. Later passes over the same slices are ignored."""
        if index == self._seen:
            self._seen, errors = index + 1, _mark_errors(probabilities)
            for axis, across in zip(self._areas, (3, 2), strict=True):
                self._areas[axis] += np.moveaxis(errors.sum(axis=across), -1, 0)

    def by_axis(self) -> dict[int, np.ndarray]:
        """Returns each plane's expected 1 - J."""
        return {axis: uncertainty(areas) for axis, areas in self._areas.items()}


def suggest_slices(uncertainty: ArrayLike, labelled: Collection[int], count: int = 3) -> list[int]:
    """Returns up to `count` unlabelled slices, ascending, that together would help most.

    A label's benefit to a slice is that slice's uncertainty, decaying with the distance between
    them. Slices are chosen greedily, then each is chosen again given the others: a greedy choice
    alone would take the middle of a gap that needs two labels.
    """
    values = np.nan_to_num(np.asarray(uncertainty, float)).clip(min=0) + 1e-12
    positions, reach = np.arange(len(values)), max(1.0, _REACH * len(values))

    def help_from(indices: Collection[int]) -> np.ndarray:
        distances = np.abs(positions[:, None] - np.array(list(indices), float))
        return np.exp(-distances.min(axis=1, initial=np.inf) / reach)

    free = np.setdiff1d(positions, list(labelled))
    candidates = free[:: 1 + len(free) // _CANDIDATES].tolist()
    helps, given = {index: help_from([index]) for index in candidates}, help_from(labelled)

    def best_beside(others: list[int]) -> int:
        helped = np.maximum(given, help_from(others))
        rest = (index for index in candidates if index not in others)
        return max(rest, key=lambda index: values @ np.maximum(helps[index], helped))

    chosen: list[int] = []
    for _ in range(min(count, len(candidates))):
        chosen.append(best_beside(chosen))
    for _ in range(_PASSES * len(chosen)):
        chosen = [*chosen[1:], best_beside(chosen[1:])]
    return sorted(chosen)
