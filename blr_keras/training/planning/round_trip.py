"""What labels and images lose when they are resized to a working size and back."""

from collections.abc import Sequence

import numpy as np

from blr_keras.data import Labels
from blr_keras.imaging import planes
from blr_keras.imaging.resample import resize_array

_SURVEYED_SLICES = 4


def pick_slices(labels: Labels) -> list[int]:
    """Returns a few labelled slices, evenly spread, that stand for all."""
    indices = sorted(labels.slices)
    return indices[:: -(-len(indices) // _SURVEYED_SLICES)]


def measure_iou(labels: Labels, size: Sequence[int]) -> float:
    """Returns the lowest IoU of any class with itself after the round trip through `size`."""
    classes = np.arange(len(labels.label_map.ids))
    intersection, union = np.zeros((2, len(classes)))
    for mask in map(labels.slices.__getitem__, pick_slices(labels)):
        drawn = mask[..., None] == classes
        soft_labels = resize_array(resize_array(drawn, size), mask.shape)
        kept = (soft_labels.argmax(axis=-1)[..., None] == classes) & (mask >= 0)[..., None]
        intersection += (kept & drawn).sum(axis=(0, 1))
        union += (kept | drawn).sum(axis=(0, 1))
    return float(np.min(intersection[union > 0] / union[union > 0], initial=1))


def measure_variance(images: Sequence[np.ndarray], size: Sequence[int]) -> float:
    """Returns the fraction of some slices' variance that the round trip through `size` keeps."""
    lost = total = 0.0
    for image in images:
        image = (image - image.mean(axis=(0, 1))).astype(np.float32)
        lost += np.sum((planes.resize(planes.resize(image, size), image.shape[:2]) - image) ** 2)
        total += np.sum(image**2)
    return float(1 - lost / total) if total else 1.0
