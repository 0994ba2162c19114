"""Opens any masks for measuring: of classes, or with a number for each instance."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from blr_keras.data.alignment import align
from blr_keras.data.formats.source import Source
from blr_keras.data.labels.class_slices import ClassSlices
from blr_keras.data.labels.label_map import UNLABELLED, LabelMap
from blr_keras.data.labels.opening import open_masks
from blr_keras.data.labels.placement import Loaders, MaskSet
from blr_keras.data.labels.slices import LabelRules
from blr_keras.data.labels.survey import TooManyIdsError
from blr_keras.data.labels.time_points import pair_with_times
from blr_keras.errors import InputError

_NO_CLASS = 255  # The class indices end at 254.


@dataclasses.dataclass(frozen=True)
class StoredMasks:
    """The class indices of an input's frames, which are decoded anew on each pass."""

    label_map: LabelMap
    depth: int
    read: Callable[[int], np.ndarray]

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.read, range(self.depth))

    def as_classes_of(self, label_map: LabelMap) -> "StoredMasks":
        """Returns masks that a model has written, with the class indices of its label map."""
        if label_map.is_instances:
            return self
        table = self.label_map.classes_in(label_map)
        if None in table:
            id_ = self.label_map.ids[table.index(None)]
            raise InputError(f"Its masks hold the id {id_}, which is none of the model's.")
        lookup = np.array([*table, UNLABELLED], np.int16)
        return StoredMasks(label_map, self.depth, lambda index: lookup[self.read(index)])


def read_masks(path: Path, volumes: Sequence[Source], rules: LabelRules) -> Iterator[StoredMasks]:
    """Opens the masks of each of an input's volumes in turn, on its grid.

    Args:
        path: Masks of any kind that labels may be.
        volumes: What `open_time_points` returned for the input, or for the masks themselves.
        rules: How the masks lie on the input. Only `transpose`, `reverse` and `kind` apply.
    """
    by_time = pair_with_times(
        path, volumes, LabelRules(unlabelled=UNLABELLED, blank_is_unlabelled=False)
    )
    if len(by_time) < len(volumes):
        raise InputError(
            f"{path} has masks for only {len(by_time)} of the {len(volumes)} times of "
            f"{volumes[0].path}. Give masks for all."
        )
    for time, source in enumerate(volumes):
        yield _read_volume(by_time.pop(time), source, rules)


def borrow_spacing(source: Source, masks: Source, transpose: bool | None = None) -> None:
    """Gives an input that states no spacing that of its masks, if they have one."""
    mine, theirs = masks.geometry, source.geometry
    if mine.spacing and not theirs.spacing:
        sizes = [
            mine.spacing[axis] for axis in align(masks, source, transpose, reverse=False).order
        ]
        source.geometry = theirs.with_sizes(sizes, mine.unit).with_kind(source.shape[0])
    elif mine.pixel_size and not (theirs.spacing or theirs.pixel_size):
        source.geometry = theirs.with_sizes(mine.pixel_size, mine.unit)


def _read_volume(path: Path | MaskSet, source: Source, rules: LabelRules) -> StoredMasks:
    masks, placement = open_masks(path, source), rules.placement(source, 0)
    loaders, depth = masks.place(placement), source.shape[0]
    if len(loaders) < depth:
        raise InputError(
            f"{masks.path} has masks for only {len(loaders)} of the {depth} slices of "
            f"{source.path}. Give masks for all, or leave out --input."
        )
    try:
        classes = ClassSlices(masks, loaders, placement, UNLABELLED, rules.kind)
    except TooManyIdsError:  # Only training has that limit.
        classes = ClassSlices(masks, loaders, placement, UNLABELLED, "instances")
        label_map = dataclasses.replace(classes.label_map, is_instances=False)
        return StoredMasks(label_map, depth, classes.__getitem__)
    return StoredMasks(classes.label_map, depth, functools.partial(_read_classes, classes, loaders))


def _read_classes(classes: ClassSlices, loaders: Loaders, index: int) -> np.ndarray:
    """Returns `classes[index]`, several times sooner if the slice is just bytes that are ids."""
    if classes.label_map.is_instances:
        return classes[index]
    pixels, label_map = loaders[index][1](), classes.label_map
    values = pixels.values
    are_bytes = values.dtype == label_map.dtype == np.uint8 and values.shape[2] == 1
    if are_bytes and pixels.alpha is None and not (pixels.is_lossy or label_map.by_colour):
        table = np.full(256, _NO_CLASS, np.uint8)
        table[list(label_map.ids)] = range(len(label_map.ids))
        if _NO_CLASS not in (indices := values.tobytes().translate(table.tobytes())):
            return np.frombuffer(indices, np.uint8).reshape(values.shape[:2])
    return classes[index]
