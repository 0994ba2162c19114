"""Placed masks as indices of classes, or of numbered objects."""

import math
from collections.abc import Iterator

import numpy as np

from blr_keras.data.formats.source import FEWER_FRAMES, Source, stack
from blr_keras.data.labels import kinds, survey
from blr_keras.data.labels.cleaning import Mask, clean
from blr_keras.data.labels.label_map import UNLABELLED, VOID_ID
from blr_keras.data.labels.placement import Loaders, MaskSet, Placement
from blr_keras.data.lazy import LazyVolume
from blr_keras.data.memory import require_memory

_SAMPLES = 4


class ClassSlices:
    """Placed masks as class indices. They are decoded on request, so a long set is never held.

    Args:
        masks: The opened masks.
        loaders: What `masks.place(placement)` returned.
        placement: Where the masks go.
        unlabelled: The id that marks unlabelled voxels. None applies the rules for 255.
        kind: One of `kinds.KINDS`.
        image: The image beneath the masks, if it is to help in choosing the kind.

    Attributes:
        label_map: The classes found in the masks. Instances have one for each object.
        has_void: Whether the value 255 marks unlabelled pixels in the masks.
        is_time_series: Whether the masks are those of a video or a time series.
        reason: Why the masks were taken for classes or for instances, if that was open.
    """

    def __init__(
        self,
        masks: MaskSet,
        loaders: Loaders,
        placement: Placement,
        unlabelled: int | None,
        kind: str = "classes",
        image: Source | None = None,
    ) -> None:
        self.path, self.axis, self.unlabelled = masks.path, placement.axis, unlabelled
        self.shape, self.indices = placement.source.shape[:3], sorted(loaders)
        self._loaders, self.reason = loaders, ""
        self.is_time_series = placement.source.geometry.time_axis is not None
        self._areas = [np.zeros(size, np.int64) for size in self.shape]
        found = survey.survey_masks(self._measure_masks(kind == "auto"), str(self.path))
        self._legend = survey.number_objects(found, unlabelled, masks.marks_void)
        is_instances, count = kind == "instances", len(self._legend.label_map.ids) - 1
        is_open = unlabelled != 0 and not survey.are_named(masks.segments)
        if kind == "auto" and (is_open or count > kinds.MAX_CLASSES):
            geometry = placement.source.geometry
            is_instances, self.reason = kinds.choose_kind(count, self._sample(image), geometry)
        if not is_instances:
            rules = unlabelled, masks.segments, masks.marks_void
            self._legend = survey.name_classes(found, str(self.path), *rules)
        self.label_map, self.has_void = self._legend.label_map, self._legend.has_void

    def __getitem__(self, index: int) -> np.ndarray:
        classes = self._legend.classes(self._mask(index))
        if self._legend.label_map.is_instances and self.unlabelled == 0:
            classes[classes == 0] = UNLABELLED
        return classes

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.__getitem__, self.indices)

    def volume(self) -> np.ndarray:
        """Returns the (D, H, W) classes of a set that has every slice."""
        dtype = np.dtype(np.int32 if self.label_map.is_instances else np.int16)
        # As much again for the volumes that callers derive.
        needed = 2 * dtype.itemsize * math.prod(self.shape)
        require_memory(needed, f"Holding {self.path}", FEWER_FRAMES)
        shape = list(self.shape)
        shape.insert(0, shape.pop(self.axis))
        return np.moveaxis(stack(self, shape, dtype), 0, self.axis)

    def _mask(self, index: int) -> Mask:
        name, load = self._loaders[index]
        return clean(load(), name)

    def _measure_masks(self, adds_areas: bool) -> Iterator[tuple[str, Mask]]:
        """Yields each mask after its name, and may add up the paint on the planes of each axis."""
        rows, columns = (self._areas[axis] for axis in range(3) if axis != self.axis)
        for index in self.indices:
            mask = self._mask(index)
            if adds_areas and not set(mask.levels) <= {0, VOID_ID}:
                painted = (mask.values > 0) & ~np.isin(mask.values, (VOID_ID, self.unlabelled or 0))
                self._areas[self.axis][index] = np.count_nonzero(painted)
                rows += np.count_nonzero(painted, axis=1)
                columns += np.count_nonzero(painted, axis=0)
            yield self._loaders[index][0], mask

    def _sample(self, image: Source | None) -> Iterator[kinds.Sample]:
        """Yields a few of the fullest planes. A volume may be painted on those of another axis."""
        axis, pictures = self.axis, LazyVolume(image) if image else None
        if len(self.indices) == self.shape[axis]:
            fullness = [len(areas) * areas.max() for areas in self._areas]
            axis = int(np.argmax(fullness)) if max(fullness) > 2 * fullness[axis] else axis
        full = np.flatnonzero(4 * self._areas[axis] > self._areas[axis].max())
        chosen = full[:: math.ceil(len(full) / _SAMPLES)].tolist()
        if axis == self.axis:
            planes = [self[index] for index in chosen]
        else:
            lines = [each.take(chosen, axis - (axis > self.axis)) for each in self]
            planes = list(np.moveaxis(np.stack(lines, self.axis), axis, 0))
        for index, ids in zip(chosen, planes, strict=True):
            yield ids, None if pictures is None else pictures[(slice(None),) * axis + (index,)]
