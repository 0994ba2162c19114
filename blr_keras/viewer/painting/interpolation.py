"""A first look at what painted slices imply for the rest. It needs no TensorFlow."""

import functools
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError

import numpy as np
from scipy import ndimage

from blr_keras.data import Labels, Source
from blr_keras.data.lazy import Upsampled
from blr_keras.imaging import planes
from blr_keras.pipeline import outlines
from blr_keras.pipeline.motion import Motion, choose_flow_size
from blr_keras.pipeline.spool import Spool
from blr_keras.viewer.painting.drawing import Plane, Snapshot

_AREA = 128 * 224


class LabelInterpolator:
    """Finds the optical flow once for each axis, so later labels are interpolated at once."""

    def __init__(self, source: Source, cancelled: threading.Event) -> None:
        self._source, self._cancelled = source, cancelled
        self._motion = functools.cache(self._estimate_motion)

    def __call__(self, drawn: Snapshot, axis: int) -> Upsampled:
        """Returns ids for the whole input, from the painted slices of `axis`."""
        masks = {i: _fill_scribbles(drawn.classes(Plane(axis, i))) for i in drawn.positions(axis)}
        labels = Labels(axis, masks, tuple(masks), drawn.label_map)
        motion = self._motion(axis)
        classes = []
        for index, distances in enumerate(outlines.interpolate_best(labels, motion).logits):
            if index in masks:
                one_hot = masks[index][..., None] == np.arange(len(drawn.label_map.ids))
                distances = planes.resize(one_hot, motion.plane)
            classes.append(
                distances.argmax(axis=-1).astype(np.min_scalar_type(len(drawn.label_map.ids)))
            )
        return Upsampled(np.stack(classes), axis, drawn.shape, drawn.label_map.ids)

    def _estimate_motion(self, axis: int) -> Motion:
        plane = choose_flow_size(np.delete(self._source.shape[:3], axis).tolist(), (1, 1), _AREA)
        slices = np.moveaxis(self._source.read(), axis, 0) if axis else self._source.frames()
        small = Spool(planes.resize(each, plane) for each in self._until_cancelled(slices))
        sample = np.stack([each[::4, ::4] for each in small])
        mean, spread = sample.mean(axis=(0, 1, 2)), sample.std(axis=(0, 1, 2))
        standard = ((each - mean) / (spread + 1e-12) for each in self._until_cancelled(small))
        return Motion(standard, plane)

    def _until_cancelled(self, slices: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        for each in slices:
            if self._cancelled.is_set():
                raise CancelledError
            yield each


def _fill_scribbles(classes: np.ndarray) -> np.ndarray:
    """Makes a rough mask of scribbles: each pixel takes the class of the nearest stroke."""
    if classes.min() >= 0:
        return classes
    nearest = ndimage.distance_transform_edt(classes < 0, None, False, return_indices=True)
    return classes[tuple(nearest)]
