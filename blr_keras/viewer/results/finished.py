"""The masks that show, as an export holds them: cleaned up, and in slices of the first axis."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from blr_keras.data import LabelMap, Source
from blr_keras.data.disk_cache import DiskCache
from blr_keras.data.labels.label_map import INSTANCES
from blr_keras.evaluation.objects.components import Components
from blr_keras.evaluation.objects.masks import ObjectMasks
from blr_keras.evaluation.objects.table import reslice
from blr_keras.pipeline.clean_up import CleanUp
from blr_keras.runs.folder import MASKS
from blr_keras.viewer.painting.classes import BACKGROUND, Classes
from blr_keras.viewer.painting.snapshot import Plane, Snapshot
from blr_keras.viewer.results.result import Result

OBJECTS = "objects"


@dataclasses.dataclass(frozen=True)
class FinishedMasks:
    """What to export of one image.

    Attributes:
        files: By the name of a folder, the slices to write there and their label map.
        objects: The objects of all classes, for the table and the mesh.
    """

    files: dict[str, tuple[Iterable[np.ndarray], LabelMap]]
    objects: ObjectMasks


def finish_masks(
    result: Result, drawn: Snapshot, classes: Classes, source: Source, clean_up: CleanUp
) -> FinishedMasks:
    """Returns a result with the paint in it. A class of objects keeps the numbers that show."""
    shown, axis = result.correct(drawn), result.axis
    numbers = classes.sort({BACKGROUND, *result.numbers, *drawn.numbers})
    label_map, last = classes.to_label_map(numbers), len(numbers) - 1
    indices = np.zeros(max(numbers) + 1, np.min_scalar_type(last + len(shown.sizes)))
    indices[list(numbers)] = range(len(numbers))

    def combine() -> Iterator[np.ndarray]:
        """Yields class indices, but for an object its number beyond the `last` of those."""
        for plane in (Plane(axis, position) for position in range(source.shape[axis])):
            objects = 0 if shown.objects is None else shown.objects[plane.key]
            yield np.where(objects, objects + last, indices[shown.classes[plane.key]])

    masks, labels = DiskCache(combine(), indices.dtype), drawn.to_labels(axis, numbers, label_map)
    values = reslice(clean_up.apply(masks, source, axis, labels).masks, axis, 0, source)
    if shown.objects is None or not result.counted:
        return FinishedMasks({MASKS: (values, label_map)}, ObjectMasks.of(values, label_map, 0))
    counted, highest = numbers.index(result.counted), len(shown.sizes) - 1
    objects = DiskCache((x.clip(min=last) - last for x in values), np.uint32, pack_all=True)
    plain = DiskCache((x * (x <= last) for x in values), np.uint16, pack_all=True)
    files: dict[str, tuple[Iterable[np.ndarray], LabelMap]]
    files = {MASKS: (objects, INSTANCES.for_masks(objects))}
    if not classes.is_only_counted(numbers):
        merged = (np.where(x > last, counted, x) for x in values)
        files = {MASKS: (merged, label_map), OBJECTS: files[MASKS]}
    # The objects of the other classes are numbered next. In a time series, a class is one.
    others: Iterable[np.ndarray] = plain
    other_classes = np.arange(1, last + 1)
    if source.geometry.time_axis is None:
        found = Components(plain)
        others, other_classes = found.numbered(), found.values
    pairs = zip(objects, others, strict=True)
    joined = (np.where(y > 0, y.astype(np.uint32) + highest, x) for x, y in pairs)
    table = np.array([0, *[counted] * highest, *other_classes])
    return FinishedMasks(files, ObjectMasks(DiskCache(joined, None, True), table, label_map, True))
