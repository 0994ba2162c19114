"""Tells from the image whether numbered masks count from 0 or from 1."""

from collections.abc import Iterable

import numpy as np

# An outline of n pixels says nothing unless it fits better than the first plus the second over √n.
_VISIBLE, _CHANCE = 1.1, 3.5
# Logarithms of the ratio of two fits. Neighbouring slices of a fine scan differ by 0.1 by chance.
_AGAINST, _CLEAR, _STRONG, _ENOUGH = -0.05, 0.15, 0.25, 0.5
_BAND = 9  # The width, in pixels, of the surroundings of an outline.


def prefers_other(candidates: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> bool | None:
    """Whether masks belong to other slices than the usual ones. None if they show it only in part.

    Args:
        candidates: Each (H, W) mask, with the (H, W, C) slices of the usual count and the other.
    """
    fits = filter(None, (_measure_fits(*each) for each in candidates))
    gains = [np.log(other / usual) for usual, other in fits]
    if sum(gains) <= 0:
        return False
    if min(gains) > _AGAINST and np.median(gains) > _CLEAR and sum(gains) > _ENOUGH:
        return True
    return None if max(gains) > _STRONG or sum(gains) > _ENOUGH else False


def _measure_fits(mask: np.ndarray, *pictures: np.ndarray) -> list[float]:
    """Returns how much steeper each picture is across the mask's outlines than around them.

    It returns nothing if no picture shows the outlines.
    """
    import cv2

    outlines = mask[1:] != mask[:-1], mask[:, 1:] != mask[:, :-1]
    if min(mask.shape) < 2 or not (length := sum(map(np.count_nonzero, outlines))):
        return []
    brush = np.ones((_BAND, _BAND), np.uint8)
    bands = [cv2.dilate(np.ascontiguousarray(each, np.uint8), brush) > 0 for each in outlines]
    fits = []
    for picture in pictures:
        smooth = cv2.GaussianBlur(np.ascontiguousarray(picture, np.float32), (0, 0), 1)
        steps = [np.abs(np.diff(np.atleast_3d(smooth), axis=a)).sum(axis=2) for a in (0, 1)]
        on, around = (
            np.concatenate([steps[a][where[a]] for a in (0, 1)]).mean()
            for where in (outlines, bands)
        )
        fits.append(max(float(on / around), 0.1) if around > 0 else 1.0)
    return fits if max(fits) > _VISIBLE + _CHANCE / np.sqrt(length) else []
