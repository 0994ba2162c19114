"""Checks and clips outlines, so that the cost of drawing them depends on the picture's size."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import logging

from blr_keras.errors import InputError

_MAX_COORDINATE = 1e6
_MAX_POINTS = 20_000  # The time that Pillow takes to fill a polygon grows with their square.
_ALWAYS_ALLOWED_LENGTH = 1_000_000  # In pixels, of all outlines on one picture.
_MARGIN = 32  # Outlines often overshoot the picture a little. Those are drawn unchanged.


def as_points(coordinates: Any) -> np.ndarray:
    """Returns an (N, 2) array from x1, y1, x2, y2, ... or from pairs of x and y."""
    points = np.array(coordinates, float)
    if points.ndim == 1 and len(points) % 2 == 0:
        points = points.reshape(-1, 2)
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError("the points of a shape are not pairs of x and y")
    if not (np.abs(points) < _MAX_COORDINATE).all():
        raise ValueError(f"a coordinate is no number, or is beyond {_MAX_COORDINATE:.0f}")
    if len(points) > _MAX_POINTS:
        raise ValueError(f"a shape has {len(points)} points, and at most {_MAX_POINTS} are read")
    return points


def clip_polygon(points: np.ndarray, size: Sequence[int]) -> np.ndarray:
    """Cuts off the parts of a polygon of (x, y) corners that lie far outside a (height, width)."""
    box = np.array([(-_MARGIN, -_MARGIN), np.add(size[::-1], _MARGIN)])
    if ((box[0] <= points) & (points <= box[1])).all():
        return points
    from matplotlib import path, transforms  # Slow to import, and seldom needed.

    closed = path.Path(np.vstack([points, points[:1]]))
    return np.asarray(closed.clip_to_bbox(transforms.Bbox(box)).vertices)


class LengthLimit:
    """Refuses a picture whose outlines are together longer than any segmentation's could be."""

    def __init__(self, path: Path, size: Sequence[int]) -> None:
        self._path, self._size = path, size
        self._limit, self._length = max(_ALWAYS_ALLOWED_LENGTH, size[0] * size[1]), 0.0

    def add(self, points: np.ndarray) -> None:
        """Counts the closed outline through (N, 2) points, as far as it is near the picture."""
        near = points.clip(-_MARGIN, np.add(self._size[::-1], _MARGIN))
        self._length += np.abs(near - np.roll(near, 1, axis=0)).max(axis=1).sum()
        if self._length > self._limit:
            raise InputError(
                f"The outlines on one picture of {self._path} are over {self._limit} pixels long. "
                "Check their coordinates, or export masks as PNG."
            )


def warn_of_skipped(path: Path, count: int) -> None:
    """Says how many polygons were left out for having too few points, if any were."""
    if count:
        logging.warning("Skipped %d polygon(s) of fewer than three points in %s.", count, path)
