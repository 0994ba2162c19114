"""Opens any masks for measuring: of classes, or with a number for each instance."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from blr_keras.data.alignment import align
from blr_keras.data.formats.source import Source
from blr_keras.data.labels.class_slices import ClassSlices
from blr_keras.data.labels.cleaning import clean
from blr_keras.data.labels.label_map import UNLABELLED, LabelMap
from blr_keras.data.labels.opening import open_masks
from blr_keras.data.labels.placement import Loaders, MaskSet
from blr_keras.data.labels.slices import LabelRules
from blr_keras.data.labels.time_points import pair_with_times
from blr_keras.errors import InputError

_NO_CLASS = 255  # The class indices end at 254.
_MOST_CHANGES = 0.75  # Of the steps from a pixel to the next within objects. In an image, all are.


@dataclasses.dataclass(frozen=True)
class StoredMasks:
    """The class indices of an input's frames, which are decoded anew on each pass."""

    label_map: LabelMap
    depth: int
    read: Callable[[int], np.ndarray]

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.read, range(self.depth))


def read_masks(path: Path, volumes: Sequence[Source], rules: LabelRules) -> Iterator[StoredMasks]:
    """Opens the masks of each of an input's volumes in turn, on its grid.

    Args:
        path: Masks of any kind that labels may be.
        volumes: What `open_time_points` returned for the input, or for the masks themselves.
        rules: How the masks lie on the input. Only `transpose` and `reverse` apply.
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
        classes = ClassSlices(masks, loaders, placement, UNLABELLED)
    except InputError:
        if instances := _read_instances(loaders):
            return instances
        raise
    return StoredMasks(classes.label_map, depth, functools.partial(_read_classes, classes, loaders))


def _read_classes(classes: ClassSlices, loaders: Loaders, index: int) -> np.ndarray:
    """Returns `classes[index]`, several times sooner if the slice is just bytes that are ids."""
    pixels, label_map = loaders[index][1](), classes.label_map
    values = pixels.values
    are_bytes = values.dtype == label_map.dtype == np.uint8 and values.shape[2] == 1
    if are_bytes and pixels.alpha is None and not (pixels.is_lossy or label_map.by_colour):
        table = np.full(256, _NO_CLASS, np.uint8)
        table[list(label_map.ids)] = range(len(label_map.ids))
        if _NO_CLASS not in (indices := values.tobytes().translate(table.tobytes())):
            return np.frombuffer(indices, np.uint8).reshape(values.shape[:2])
    return classes[index]


def _read_instances(loaders: Loaders) -> StoredMasks | None:
    """Reads masks that have too many ids for classes. Returns None if they are no plain ids."""
    ids, changes, inside = {0}, 0, 0
    for name, load in loaders.values():
        mask = clean(load(), name)
        if mask.is_colour or mask.is_binary or mask.repair:
            return None
        ids.update(level for level in mask.levels if level > 0)
        left, right = mask.values[:, :-1], mask.values[:, 1:]
        within = (left > 0) & (right > 0)
        changes += int(np.count_nonzero(within & (left != right)))
        inside += int(np.count_nonzero(within))
    if changes > _MOST_CHANGES * inside:
        return None
    ascending = np.array(sorted(ids), np.uint64)

    def read(index: int) -> np.ndarray:
        name, load = loaders[index]
        values = clean(load(), name).values.clip(min=0)
        return np.searchsorted(ascending, values.astype(np.uint64))  # Not compared as floats.

    return StoredMasks(LabelMap(tuple(ascending)), len(loaders), read)
