"""Optical flow by OpenCV's dense inverse search (Kroeger et al., arXiv:1603.03590).

Images are float32 `(height, width, channels)` of about unit variance. A flow has two channels, the
shifts in columns and in rows.
"""

import cv2
import numpy as np

from blr_keras.imaging import planes

_GREY_LEVELS = 48  # For one standard deviation.
_LEAST_SIDE = 32  # OpenCV refuses or misreads images that hold too few of its patches.
_MISMATCH = 0.13  # The squared difference in colour at which confidence has fallen to 1/e.


def estimate(image: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Returns where each pixel of `image` lies in `other`."""
    if max(image.shape[:2]) > planes.LONGEST_SIDE:
        plane = [min(size, planes.LONGEST_SIDE) for size in image.shape[:2]]
        coarse = estimate(planes.resize(image, plane), planes.resize(other, plane))
        zoom = np.divide(image.shape[:2], plane, dtype=np.float32)[::-1]
        return planes.resize(coarse, image.shape[:2]) * zoom
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    search.setFinestScale(0)
    here, there = _grey(image), _grey(other)
    found = search.calc(here, there, np.zeros((*here.shape, 2), np.float32))
    return found[: image.shape[0], : image.shape[1]]


def confidence(
    image: np.ndarray, other: np.ndarray, there: np.ndarray, back: np.ndarray
) -> np.ndarray:
    """Rates a flow at each pixel: 1 where it finds the same colour and can be undone, else less.

    Args:
        image, other: Two neighbouring slices.
        there: The flow from `image` to `other`.
        back: The flow from `other` to `image`.
    """
    miss = planes.channel_sum((there + planes.warp(back, there)) ** 2)
    mismatch = planes.channel_sum((image - planes.warp(other, there)) ** 2) / image.shape[-1]
    return np.exp(-miss / 2 - mismatch / _MISMATCH)


def _grey(image: np.ndarray) -> np.ndarray:
    mean = planes.channel_sum(image)[..., 0] / image.shape[-1]
    grey = np.clip(128 + _GREY_LEVELS * mean, 0, 255).astype(np.uint8)
    return np.pad(grey, [(0, max(0, _LEAST_SIDE - size)) for size in grey.shape], "edge")
