"""Objects that touch: what the network learns of them, and how its answer becomes their numbers.

Each drawn outline becomes three classes by depth: rim, mantle and core. So all of training stays
that of classes. A watershed of the predicted depths then parts the objects in space.
"""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import ndimage

from blr_keras.data import LabelMap, Labels, Source
from blr_keras.data.disk_cache import DiskCache
from blr_keras.data.labels.packed import packed
from blr_keras.evaluation.objects import watershed
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.slices import Stream

IDS = (0, 1, 1, 1)  # Background or object, for each of the network's classes.
_BORDERS = 0.3, 0.6  # Between rim, mantle and core, as fractions of an outline's greatest depth.
_SMOOTHING = 1.5  # Across slices, in pixels of the working size.
_MOST_BACKGROUND = 0.6  # An object's rim is faint, and is found too small at a half.
_DEPTHS = np.array([0, 0.15, 0.45, 0.8], np.float32)


def count_classes(label_map: LabelMap) -> int:
    """Returns the number of logits of a network for these labels."""
    return len(IDS if label_map.is_instances else label_map.ids)


def to_targets(labels: Labels) -> Labels:
    """Returns the labels that a network learns: depth classes for instances, and else the same."""
    if not labels.label_map.is_instances:
        return labels
    slices = {
        index: np.where(mask > 0, classify_depths(labels.objects[index]), mask)
        for index, mask in labels.slices.items()
    }
    label_map = LabelMap(tuple(range(len(IDS))))
    return packed(dataclasses.replace(labels, slices=slices, objects={}, label_map=label_map))


def classify_depths(ids: np.ndarray) -> np.ndarray:
    """Returns 1, 2 or 3 for each pixel of an object, by its depth in it. Others get 0."""
    numbers = np.unique(np.append(ids, 0), return_inverse=True)[1][:-1].reshape(ids.shape)
    classes = np.zeros(ids.shape, np.int16)
    for number, box in enumerate(ndimage.find_objects(numbers), 1):
        box = tuple(slice(max(0, span.start - 1), span.stop + 1) for span in box)
        inside = numbers[box] == number
        # The picture's border is no edge of an object, unless the object has no other.
        depths = ndimage.distance_transform_edt(inside) - 0.5 if not inside.all() else 1.0 * inside
        classes[box][inside] = 1 + np.digitize(depths[inside] / depths.max(), _BORDERS)
    return classes


def smooth(slices: Stream, distance: float) -> Stream:
    """Averages probabilities across slices that are `distance` working pixels apart.

    A network for single slices flickers from one to the next, which would cut objects into layers.
    """
    sigma, stored = _SMOOTHING / distance, slices.stored()
    radius = int(2.5 * sigma)

    def produce() -> Iterator[np.ndarray]:
        for index in range(len(stored)):
            start = max(0, index - radius)
            near = stored[start : index + radius + 1]
            weights = np.exp(-0.5 * ((np.arange(len(near)) + start - index) / sigma) ** 2)
            yield np.tensordot(np.float32(weights / weights.sum()), near, 1)

    return Stream(len(stored), produce)


def merge_depths(probabilities: np.ndarray) -> np.ndarray:
    """Returns a slice's probabilities of background and of any object."""
    return np.stack([probabilities[..., 0], 1 - probabilities[..., 0]], axis=-1)


def separate(
    slices: Iterable[np.ndarray], source: Source, axis: int, labels: Labels | None
) -> DiskCache:
    """Returns the objects' numbers.

    Args:
        slices: Probabilities of the depth classes, as slices of the input's `axis`.
        source: The input.
        axis: The axis of the slices.
        labels: Any labels of the input, on that axis. Their outlines stay whole and apart.
    """

    def describe() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for plane in slices:
            yield (
                plane[..., 0] < _MOST_BACKGROUND,
                plane[..., 2] + plane[..., 3] > 0.5,
                plane @ _DEPTHS,
            )

    sizes = Grid(axis).slices_first(source.geometry.spacing or (1, 1, 1))
    by_frame = source.geometry.time_axis == axis
    return watershed.separate(describe(), sizes, by_frame, labels.objects if labels else None)
