"""Dice, and the region and boundary measures of DAVIS (Perazzi et al., CVPR 2016)."""

import math
from statistics import fmean

import numpy as np

_TOLERANCE = 0.008  # Of the image diagonal.


def count_overlap(predicted: np.ndarray, true: np.ndarray, classes: int) -> np.ndarray:
    """Counts what Dice needs. The counts of several slices add up to those of their volume.

    Args:
        predicted: Class indices.
        true: Class indices of the same shape. Voxels with a negative one are not counted.
        classes: The number of classes.

    Returns:
        A (3, classes) array: each class's voxels in the prediction, the ground truth, and both.
    """
    is_labelled = true >= 0
    predicted, true = predicted[is_labelled], true[is_labelled]
    parts = predicted, true, true[predicted == true]
    return np.stack([np.bincount(part, minlength=classes) for part in parts])


def dice_by_class(counts: np.ndarray) -> dict[int, float]:
    """Returns Dice by class index from `count_overlap`, for the classes that either side has."""
    return {
        index: 2 * shared / (predicted + true)
        for index, (predicted, true, shared) in enumerate(counts.T.tolist())
        if predicted + true
    }


def jaccard(predicted: np.ndarray, true: np.ndarray) -> float:
    """Returns J, the intersection over the union; 1 if both masks are empty."""
    union = np.count_nonzero(predicted | true)
    return float(np.count_nonzero(predicted & true) / union) if union else 1.0


def mean_jaccard(predicted: np.ndarray, labelled: np.ndarray) -> float | None:
    """Returns the mean J of the classes above 0 that either shows, where `labelled` is not -1."""
    predicted, labelled = predicted[labelled >= 0], labelled[labelled >= 0]
    shown = [k for k in np.union1d(predicted, labelled) if k]
    return fmean(jaccard(predicted == k, labelled == k) for k in shown) if shown else None


def boundary_f(predicted: np.ndarray, true: np.ndarray) -> float:
    """Returns F, the harmonic mean of the boundary's precision and recall."""
    radius = math.ceil(_TOLERANCE * math.hypot(*true.shape))
    stride = true.shape[1] + radius  # The margin keeps a disk from wrapping into the next row.
    ours, theirs = _boundary(predicted, stride), _boundary(true, stride)
    if not ours.size or not theirs.size:
        return float(ours.size == theirs.size)
    precision = _fraction_near(ours, theirs, radius, stride)
    recall = _fraction_near(theirs, ours, radius, stride)
    return 2 * precision * recall / (precision + recall) if precision + recall else 0.0


def _boundary(mask: np.ndarray, stride: int) -> np.ndarray:
    """Returns the flat positions that differ from their right, lower or lower-right neighbour."""
    edge = np.zeros((mask.shape[0], stride), bool)
    width = mask.shape[1]
    edge[:, : width - 1] = mask[:, :-1] != mask[:, 1:]
    edge[:-1, :width] |= mask[:-1] != mask[1:]
    edge[:-1, : width - 1] |= mask[:-1, :-1] != mask[1:, 1:]
    return np.flatnonzero(edge)


def _fraction_near(points: np.ndarray, targets: np.ndarray, radius: int, stride: int) -> float:
    """Returns the fraction of points that have a target nearby.

    Each row of a disk is an interval of flat positions, so searching the sorted targets replaces
    dilating the whole image.

    Args:
        points: Flat positions.
        targets: Flat positions, ascending.
        radius: The greatest distance that counts as near, in pixels.
        stride: The difference between the flat positions of two neighbouring rows.
    """
    far = points
    for row in sorted(range(-radius, radius + 1), key=abs):
        centres, reach = far + row * stride, math.isqrt(radius**2 - row**2)
        far = far[
            targets.searchsorted(centres - reach) == targets.searchsorted(centres + reach + 1)
        ]
    return 1 - far.size / points.size
