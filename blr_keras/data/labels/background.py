"""Which id is the background, where masks have no 0."""

from collections.abc import Iterable, Sequence

import numpy as np

_SURROUNDING = 0.9  # Of the slices' borders.


def background_id(ids: Sequence[int], unlabelled: int | None = None) -> int:
    """Returns the id that is no object, given the ids of a label map.

    That is the first, if there are just two, if 0 marks unlabelled voxels as around scribbles, or
    if it was put before a lower one. Otherwise it is 0, even if nothing has that id.
    """
    is_first = len(ids) == 2 or (ids and (unlabelled == 0 or ids[0] > min(ids)))
    return ids[0] if is_first else 0


def find_background(masks: Iterable[np.ndarray], ids: Sequence[int]) -> int | None:
    """Returns the background's id in masks of class indices, or None if they leave it in doubt.

    Pixel classifiers count from 1, and give any id to the background. It is the one that surrounds
    the others, along the borders of the slices.
    """
    if len(ids) < 2 or 0 in ids or ids[0] > min(ids):
        return background_id(ids)
    counts = np.zeros(len(ids), np.int64)
    for mask in masks:
        border = np.concatenate([mask[0], mask[-1], mask[:, 0], mask[:, -1]])
        counts += np.bincount(border[border >= 0], minlength=len(ids))
    if counts.max() > _SURROUNDING * counts.sum():
        return ids[int(counts.argmax())]
    return None if len(ids) == 2 and counts[1] > counts[0] else background_id(ids)
