"""A first look at what whole masks imply for the other slices. It needs no TensorFlow."""

import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError

import numpy as np

from blr_keras.data import Labels, Source
from blr_keras.data.disk_cache import DiskCache
from blr_keras.imaging import planes
from blr_keras.pipeline import outlines
from blr_keras.pipeline.motion import Motion, choose_flow_size

_AREA = 128 * 224


def interpolate(source: Source, labels: Labels, cancelled: threading.Event) -> np.ndarray:
    """Returns small masks of class indices for all slices of the labels' axis.

    Args:
        source: The input.
        labels: They have at least one whole mask.
        cancelled: Once it is set, this raises `CancelledError`.
    """
    motion, count = _estimate_motion(source, labels.axis, cancelled), len(labels.label_map.ids)
    classes = []
    for index, distances in enumerate(outlines.interpolate_best(labels, motion).logits):
        if index in labels.whole:
            one_hot = labels.slices[index][..., None] == np.arange(count)
            distances = planes.resize(one_hot, motion.plane)
        classes.append(distances.argmax(axis=-1).astype(np.min_scalar_type(count)))
    return np.stack(classes)


def _estimate_motion(source: Source, axis: int, cancelled: threading.Event) -> Motion:
    def until_cancelled(slices: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        for each in slices:
            if cancelled.is_set():
                raise CancelledError
            yield each

    plane = choose_flow_size(np.delete(source.shape[:3], axis).tolist(), (1, 1), _AREA)
    slices = np.moveaxis(source.read(), axis, 0) if axis else source.frames()
    small = DiskCache(planes.resize(each, plane) for each in until_cancelled(slices))
    sample = np.stack([each[::4, ::4] for each in small])
    mean, spread = sample.mean(axis=(0, 1, 2)), sample.std(axis=(0, 1, 2))
    return Motion(((each - mean) / (spread + 1e-12) for each in until_cancelled(small)), plane)
