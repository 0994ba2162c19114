"""Puts classes that may overlap into one volume of ids."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from absl import logging


def merge_regions(
    regions: Iterable[tuple[int, np.ndarray]], ids: np.ndarray, path: Path
) -> np.ndarray:
    """Paints each id's boolean region into `ids`, and returns that. `path` is for the warning.

    Where regions overlap the smaller wins, so that an organ does not hide a lesion in it.
    """
    sizes: dict[int, int] = {}
    overlap = 0
    for id_, inside in regions:
        sizes[id_], below = int(np.count_nonzero(inside)), ids[inside]
        overlap += int(np.count_nonzero(below > 0))
        smaller = [other for other, size in sizes.items() if size < sizes[id_]]
        ids[inside] = np.where(np.isin(below, smaller), below, id_)
    if overlap:
        logging.warning("The classes in %s overlap in %d voxels. The smaller wins.", path, overlap)
    return ids
