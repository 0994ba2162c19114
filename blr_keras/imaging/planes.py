"""OpenCV's operations on one float32 slice, `(height, width, channels)`, for any channels."""

import functools
from collections.abc import Callable, Sequence

import cv2
import numpy as np

_MOST_CHANNELS = 4  # What every operation of OpenCV takes.


def resize(image: np.ndarray, plane: Sequence[int]) -> np.ndarray:
    """Averages over each new pixel when it shrinks, and is linear when it enlarges."""
    if image.shape[:2] == tuple(plane):
        return np.asarray(image, np.float32)
    shrinks = plane[0] * plane[1] < image.shape[0] * image.shape[1]
    way = cv2.INTER_AREA if shrinks else cv2.INTER_LINEAR
    return _by_channels(lambda x: cv2.resize(x, (plane[1], plane[0]), interpolation=way), image)


def sample(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The values at `places`, each a column and a row. The edges go on for ever."""
    columns, rows = (np.ascontiguousarray(places[..., axis], np.float32) for axis in (0, 1))
    return _by_channels(
        lambda x: cv2.remap(x, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE),
        image,
    )


def affine(
    image: np.ndarray, matrix: np.ndarray, plane: Sequence[int], reflects: bool = False
) -> np.ndarray:
    """The values at `matrix @ (column, row, 1)`. Beyond the edges lie zeros, or a mirror image."""
    way = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    border = cv2.BORDER_REFLECT if reflects else cv2.BORDER_CONSTANT
    # One at a time: for two channels, OpenCV rounds each place to a 32nd of a pixel.
    channels = np.ascontiguousarray(np.moveaxis(image, -1, 0), np.float32)
    size = plane[1], plane[0]
    found = [cv2.warpAffine(x, matrix, size, flags=way, borderMode=border) for x in channels]
    return np.stack(found, axis=-1)


def warp(image: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """For each pixel, the value that `flow` points to."""
    return sample(image, own_places(flow.shape[:2]) + flow)


@functools.lru_cache(maxsize=4)
def own_places(plane: tuple[int, ...]) -> np.ndarray:
    """Each pixel's column and row."""
    places = np.moveaxis(np.indices(plane, np.float32)[::-1], 0, -1).copy()
    places.flags.writeable = False
    return places


def channel_sum(image: np.ndarray) -> np.ndarray:
    """With one channel left. NumPy's own sum is ten times slower along so short an axis."""
    return functools.reduce(np.add, np.split(image, image.shape[-1], axis=-1))


def softmax(image: np.ndarray) -> np.ndarray:
    highest = functools.reduce(np.maximum, np.split(image, image.shape[-1], axis=-1))
    weights = np.exp(np.maximum(image - highest, -30))  # Smaller ones would be slow denormals.
    return weights / channel_sum(weights)


def blur(image: np.ndarray, sigma: float) -> np.ndarray:
    return _by_channels(lambda x: cv2.GaussianBlur(x, (0, 0), sigma), image)


def distance_to(mask: np.ndarray) -> np.ndarray:
    """How far each pixel is from the nearest one of a boolean mask that is not empty."""
    return cv2.distanceTransform((~mask).astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)


def _by_channels(function: Callable[[np.ndarray], np.ndarray], image: np.ndarray) -> np.ndarray:
    parts = np.split(image, range(_MOST_CHANNELS, image.shape[-1], _MOST_CHANNELS), axis=-1)
    found = [np.atleast_3d(function(np.ascontiguousarray(part, np.float32))) for part in parts]
    return found[0] if len(found) == 1 else np.concatenate(found, axis=-1)
