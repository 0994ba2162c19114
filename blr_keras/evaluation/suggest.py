"""Chooses the slices to label next."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import ArrayLike

_SAMPLED_PIXELS = 2**16
_REACH = 1 / 16  # Of all slices: how far off a label's help has fallen to 1/e.
_LEAST_AREA = 0.1  # Of an object's mean. Without it, faint doubt would damn an empty slice.


def doubts(probabilities: np.ndarray) -> np.ndarray:
    """For each object of an (H, W, K) slice: the pixels in doubt, and those that it may cover."""
    step = max(1, math.isqrt(math.prod(probabilities.shape[:2]) // _SAMPLED_PIXELS))
    objects = np.moveaxis(probabilities[::step, ::step, 1:], -1, 0).copy()
    missed, union = np.minimum(objects, 1 - objects), np.where(objects > 0.5, 1, objects)
    return np.stack([missed.sum(axis=(1, 2)), union.sum(axis=(1, 2))])


def uncertainty(slices: Sequence[np.ndarray]) -> np.ndarray:
    """From each slice's `doubts`, its expected 1 - J. A small object counts as much as a large."""
    missed, union = np.moveaxis(np.array(slices), 1, 0)
    return (missed / (union + _LEAST_AREA * union.mean(axis=0) + 1)).mean(axis=1)


def suggest_slices(
    uncertainty: ArrayLike, labelled: Collection[int], count: int = 3, since: Collection[int] = ()
) -> list[int]:
    """Returns up to `count` unlabelled slices, ascending, whose labels would help most.

    A label also helps its neighbours. `uncertainty` shows that already for those `labelled`, but
    not for those that have been labelled or looked at `since`.
    """
    values = np.nan_to_num(np.asarray(uncertainty, float)).clip(min=0)
    positions, reach = np.arange(len(values)), max(1.0, _REACH * len(values))

    def help_from(indices: Collection[int]) -> np.ndarray:
        distances = np.abs(positions[:, None] - np.array(list(indices), float))
        return np.exp(-distances.min(axis=1, initial=np.inf) / reach)

    values += 1e-9 * (1 - help_from(labelled))  # With no doubt at all, go far from the labels.
    kernel = np.exp(-np.abs(np.arange(1 - len(values), len(values))) / reach)
    chosen: list[int] = []
    while len(chosen) < count and len(taken := {*labelled, *since, *chosen}) < len(values):
        unhelped = 1 - help_from([*since, *chosen])
        gains = unhelped * np.convolve(values * unhelped, kernel, "valid")
        gains[list(taken)] = -1
        chosen.append(int(gains.argmax()))
    return sorted(chosen)
