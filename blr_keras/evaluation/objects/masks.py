"""Masks as objects to measure: without their background, and perhaps split, linked or sieved."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Self

import numpy as np

from blr_keras.data.disk_cache import DiskCache
from blr_keras.data.geometry import Geometry
from blr_keras.data.labels.background import background_id, find_background
from blr_keras.data.labels.cleaning import distinct
from blr_keras.data.labels.label_map import INSTANCES, LabelMap
from blr_keras.evaluation.objects.components import Components, Measure

_KEPT = 0.9  # Of the ids that two neighbouring slices share, this fraction lies over itself.


@dataclasses.dataclass(frozen=True, eq=False)
class ObjectMasks:
    """Slices of the first axis, with 0 for the background alone.

    Attributes:
        slices: The values. They can be gone through more than once.
        classes: The class index for each value.
        label_map: What the class indices stand for.
        are_numbered: Whether each value is one object. Otherwise each connected piece is one.
    """

    slices: Iterable[np.ndarray]
    classes: np.ndarray
    label_map: LabelMap
    are_numbered: bool

    @classmethod
    def of(
        cls, masks: Iterable[np.ndarray], label_map: LabelMap, background: int | None = None
    ) -> Self:
        """Takes class indices, or a prediction's object numbers.

        `background` is the background's id. None goes by the masks.
        """
        label_map = label_map.for_masks(masks)
        ids = label_map.ids
        if background is None:
            background = find_background(masks, ids) or background_id(ids)
        own = ids.index(background) if background in ids else -1
        classes = np.array([own, *(index for index in range(len(ids)) if index != own)])
        return cls(_Values(masks, classes), classes, label_map, label_map.is_instances)

    def find(
        self, by_frame: bool = False, measures: Mapping[str, Measure] | None = None
    ) -> Components:
        """Finds the objects, in a time series `by_frame`."""
        return Components(self.slices, by_frame, measures=measures, by_value=self.are_numbered)

    def number(self, found: Components) -> np.ndarray:
        """Returns the number that tables and files give each of the objects that were `found`."""
        return found.values if self.are_numbered else np.arange(1, found.count + 1)

    def numbered(self) -> Iterable[np.ndarray]:
        """Returns the slices of a volume with those numbers."""
        return self.slices if self.are_numbered else self.find().numbered()

    def split(self, geometry: Geometry) -> "ObjectMasks":
        """Separates the objects that touch, by a watershed. Each keeps its class."""
        from blr_keras.evaluation.objects import watershed

        if self.are_numbered:  # They are apart already.
            return self
        by_frame, count = geometry.time_axis is not None, len(self.classes)
        sizes = geometry.spacing or (1, *(geometry.pixel_size or (1, 1)))
        shown = sorted({1}.union(*map(distinct, self.slices)) - {0})
        by_class = [watershed.split((x == k for x in self.slices), sizes, by_frame) for k in shown]

        def combine() -> Iterator[np.ndarray]:
            for values, *numbers in zip(self.slices, *by_class, strict=True):
                yield np.sum(numbers, axis=0, dtype=np.int64) * count + values

        keys = np.array(sorted({0}.union(*map(distinct, combine()))))
        slices = DiskCache(map(keys.searchsorted, combine()), np.uint32, pack_all=True)
        return ObjectMasks(slices, self.classes[keys % count], self.label_map, True)

    def linked(self) -> "ObjectMasks":
        """Joins objects that are numbered anew on each slice with those that they overlap."""
        from blr_keras.evaluation.objects.watershed import Tracker

        tracker = Tracker()
        slices = (tracker.follow([each])[:][0] for each in self.slices)
        return self.of(DiskCache(slices, np.uint32, pack_all=True), INSTANCES)

    def without_small(self, min_size: int, by_frame: bool) -> "ObjectMasks":
        """Leaves out the objects of fewer voxels, or in a time series fewer pixels of a frame."""
        found = self.find(by_frame)
        stays = np.insert(found.voxels >= min_size, 0, False)
        pairs = zip(self.slices, found.numbered(), strict=True)
        slices = DiskCache((values * stays[numbers] for values, numbers in pairs), None, True)
        return dataclasses.replace(self, slices=slices)


def keeps_ids(slices: Iterable[np.ndarray]) -> bool:
    """Whether an id means the same object on neighbouring slices, or each is numbered anew."""
    shared = overlapping = 0
    for before, after in itertools.pairwise(slices):
        shared += sum(id_ > 0 for id_ in set(distinct(before)) & set(distinct(after)))
        overlapping += sum(id_ > 0 for id_ in distinct(before * (before == after)))
    return overlapping >= _KEPT * shared


@dataclasses.dataclass(frozen=True, eq=False)
class _Values:
    """Masks of class indices, as the places of those in `classes`."""

    masks: Iterable[np.ndarray]
    classes: np.ndarray

    def __iter__(self) -> Iterator[np.ndarray]:
        dtype = np.min_scalar_type(len(self.classes))
        values = np.zeros(len(self.classes) + 1, dtype)  # Unlabelled voxels, -1, take the last.
        values[self.classes[1:]] = range(1, len(self.classes))
        for mask in self.masks:
            is_ready = self.classes[0] == 0 and mask.dtype == dtype
            yield mask if is_ready else values.take(mask)
