"""Warns where zeros are more likely unlabelled than background."""

from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np
from absl import logging

from blr_keras.data.labels.drawn_planes import cover, lone_planes

_ABRUPT = 0.5  # A last slice with this fraction of the largest area means the object was cut off.
_MAX_SLICES = 20


def warn_of_blank_slices(path: Path, drawn: int, total: int) -> None:
    """Warns that only `drawn` of `total` slices are painted, and suggests --sparse_labels."""
    logging.warning(
        "%s seems to be drawn on only %d of %d slices, yet its blank slices count as background. "
        "If they are unlabelled, pass --sparse_labels.",
        path,
        drawn,
        total,
    )


def warn_of_strokes(path: Path) -> None:
    """Warns that the labels look like scribbles, and suggests --unlabelled_id=0."""
    logging.warning(
        "%s seems to hold thin strokes, yet the zeros around them count as a class. If they are "
        "scribbles, pass --unlabelled_id=0; the background then needs strokes of its own.",
        path,
    )


def masks_look_sparse(painted: Collection[int], indices: Collection[int]) -> bool:
    """Whether an exporter seems to have written blank masks for the slices that nobody drew."""
    blank = set(indices) - set(painted)
    beside = {index + step for index in painted for step in (-1, 1)}
    are_lone = not beside & set(painted) and len(beside & blank) > len(painted)
    return bool(painted) and (are_lone or (len(blank) >= max(len(painted), 2)))


def sparse_axis(painted: np.ndarray) -> tuple[int, int] | None:
    """Returns the axis and the number of painted slices, if a volume seems sparsely labelled."""
    lone = [lone_planes(painted, axis) for axis in range(3)]
    if painted[cover(lone, painted.shape)].sum() > 0.5 * np.count_nonzero(painted):
        axis = max(range(3), key=lambda a: len(lone[a]))
        return axis, len(lone[axis])
    areas = [np.count_nonzero(painted, axis=others) for others in ((1, 2), (0, 2), (0, 1))]
    for axis in sorted(range(3), key=lambda a: np.count_nonzero(areas[a]))[:1]:
        drawn = np.count_nonzero(areas[axis])
        if 0 < drawn <= painted.shape[axis] / 2 and _ends_abruptly(areas[axis]):
            return axis, int(drawn)
    return None


def _ends_abruptly(areas: np.ndarray) -> bool:
    """Whether runs of painted slices stop short, where a whole object would taper off."""
    steps = np.diff((areas > 0).astype(int), prepend=0, append=0)
    fractions = []
    for start, stop in zip(np.flatnonzero(steps > 0), np.flatnonzero(steps < 0), strict=True):
        ends = [start] * int(start > 0) + [stop - 1] * int(stop < len(areas))
        fractions += [areas[end] / areas[start:stop].max() for end in ends]
    return bool(np.mean(np.array(fractions) >= _ABRUPT) >= 0.5)


def look_like_strokes(slices: Iterable[np.ndarray], objects: int) -> bool:
    """Whether boolean slices are painted with a thin brush, rather than filled."""
    painted = [each for each in slices if each.any()]
    painted = painted[:: 1 + len(painted) // _MAX_SLICES]
    # Vessels and cracks are thin too, but are usually one class.
    if not painted or np.mean([each.mean() for each in painted]) > (0.25 if objects > 1 else 0.02):
        return False
    import cv2

    in_strokes = total = 0
    for each in painted:
        marks = np.pad(each, 1).astype(np.uint8)
        count, numbered = cv2.connectedComponents(marks)
        pieces, depths = numbered[marks > 0].astype(np.intp), np.zeros(count, np.float32)
        np.maximum.at(depths, pieces, cv2.distanceTransform(marks, cv2.DIST_L2, 3)[marks > 0])
        widths, areas = 2 * depths - 0.9, np.bincount(pieces, minlength=count)
        is_stroke = (areas > 2.5 * widths**2) & (widths <= max(3.5, 0.04 * max(each.shape)))
        in_strokes, total = in_strokes + areas[is_stroke].sum(), total + areas.sum()
    return bool(in_strokes > 0.7 * total)
