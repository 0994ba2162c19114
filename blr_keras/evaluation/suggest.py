"""Chooses the slices to label next."""

from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike


def suggest_slices(uncertainty: ArrayLike, labelled: Collection[int], count: int = 3) -> list[int]:
    """Returns up to `count` unlabelled slices, ascending, that are uncertain and far apart.

    A label also helps its neighbours, so a slice is worth less the nearer it is to one that is
    labelled or already chosen.
    """
    values = np.nan_to_num(np.asarray(uncertainty, float)).clip(min=0) + 1e-12
    positions = np.arange(len(values))
    reach = max(1.0, len(values) / (len(labelled) + count + 1))
    distance = np.full(len(values), np.inf)
    for index in labelled:
        distance = np.minimum(distance, np.abs(positions - index))
    chosen: list[int] = []
    while len(chosen) < count and distance.any():
        chosen.append(int(np.argmax(values * np.minimum(distance / reach, 1) ** 2)))
        distance = np.minimum(distance, np.abs(positions - chosen[-1]))
    return sorted(chosen)
