"""The labels to train on: which slices have them, and their classes."""

import dataclasses
import functools
import math
import operator
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from absl import logging
from numpy.typing import ArrayLike

from blr_keras.data.formats.image_file import Pixels
from blr_keras.data.formats.source import Source, array_source
from blr_keras.data.labels.cleaning import list_values
from blr_keras.data.labels.coding import UNLABELLED, WHITES, Coding, coding_of_colours
from blr_keras.data.labels.drawn_planes import cover, drawn_planes, lone_planes
from blr_keras.data.labels.placement import ClassSlices, MaskSet, MaskVolume, Placement, open_masks
from blr_keras.data.memory import require_memory
from blr_keras.errors import InputError
from blr_keras.files import PathLike


@dataclasses.dataclass(frozen=True)
class LabelRules:
    """How to read labels.

    Attributes:
        frames: Use only the masks at these positions, counted from 0.
        axis: The axis whose slices are labelled. None is 0, or for a label volume a guess.
        unlabelled: The id that marks unlabelled voxels.
        blank_is_unlabelled: Whether only the slices that were drawn on are labelled.
    """

    frames: Sequence[int] | None = None
    axis: int | None = None
    unlabelled: int | None = None
    blank_is_unlabelled: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """Class indices on some slices of a volume.

    Attributes:
        axis: The axis along which slices are labelled.
        slices: By index, int16 classes or `UNLABELLED`. Each has something labelled.
        drawn: The slices labelled as such, rather than crossed by those of another axis.
        coding: What the classes stand for.
    """

    axis: int
    slices: Mapping[int, np.ndarray]
    drawn: tuple[int, ...]
    coding: Coding

    @functools.cached_property
    def whole(self) -> tuple[int, ...]:
        """The slices with whole masks rather than scribbles, ascending."""
        return tuple(i for i in sorted(self.slices) if np.mean(self.slices[i] >= 0) > _WHOLE_SHARE)


_WHOLE_SHARE = 0.9
_DEFAULT_RULES = LabelRules()


def read_labels(
    path: PathLike | MaskSet,
    source: Source,
    rules: LabelRules = _DEFAULT_RULES,
    *,
    require_two: bool = True,
) -> Labels:
    """Reads a folder of masks, one mask or a label volume as the labels of `source`."""
    masks = open_masks(path, source)
    placement = Placement(source, rules.axis or 0, rules.frames)
    loaders = masks.place(placement)
    for frame in sorted(set(rules.frames or ()) - loaders.keys()):
        if placement.axis == 0 and source.shape[0] <= frame < source.full_depth:
            logging.warning("--max_frames cuts off frame %d of --label_frames.", frame)
        else:
            raise InputError(
                f"--label_frames names frame {frame}, but {masks.path} has no mask for it. "
                f"Positions count from 0, and end at {source.shape[placement.axis] - 1}."
            )
    classes = ClassSlices(masks.path, loaders, placement, rules.unlabelled)
    if isinstance(masks, MaskVolume) and rules.frames is None:
        labels = _from_volume(classes, source, rules)
    else:
        labels = _from_slices(classes, placement, rules)
    return _checked(labels, str(masks.path), require_two)


def labels_from_arrays(
    labels: Mapping[int, ArrayLike] | ArrayLike, shape: Sequence[int], axis: int = 0
) -> Labels:
    """Takes `{index: 2D mask}` or a whole array of ids as the labels of a volume of `shape`."""
    source = array_source(np.broadcast_to(np.uint8(0), shape[:3]), "the volume")
    if not isinstance(labels, Mapping):
        volume = MaskVolume(array_source(labels, "The label array"))
        return read_labels(volume, source, LabelRules(axis=axis))
    placement = Placement(source, axis)
    loaders = {}
    for key, mask in labels.items():
        name, values = f"The mask of slice {key}", np.asarray(mask)
        if not isinstance(key, int | np.integer) or not 0 <= key < shape[axis]:
            raise InputError(f"Masks take the slices 0 to {shape[axis] - 1} as keys, not {key!r}.")
        placement.check_size(values.shape[:2] if values.ndim == 3 else values.shape, name)
        if values.dtype.kind not in "buif":
            raise InputError(f"{name} holds values of type {values.dtype}. Give whole ids.")
        loaders[operator.index(key)] = name, functools.partial(Pixels, np.atleast_3d(values))
    classes = ClassSlices(Path("labels"), loaders, placement)
    return _checked(_from_slices(classes, placement, _DEFAULT_RULES), "labels", True)


def merge_codings(labels: Sequence[Labels], base: Coding | None = None) -> list[Labels]:
    """Gives the labels of several inputs one coding: `base`, or the union of their own."""
    coding = base or _union([each.coding for each in labels])
    _require_two(coding, "the labels")
    merged = []
    for each in labels:
        table = each.coding.classes_in(coding)
        if None in table:
            raise InputError(
                f"The labels hold the id {each.coding.ids[table.index(None)]}, which is not among "
                f"the classes {list_values(coding.ids)}. Use the same ids or colours throughout; "
                "to add a class to a model, train without --init_from."
            )
        lookup = np.array([*table, UNLABELLED], np.int16)  # Index -1 takes the last entry.
        slices = {index: lookup[classes] for index, classes in each.slices.items()}
        merged.append(dataclasses.replace(each, slices=slices, coding=coding))
    return merged


def _union(codings: Sequence[Coding]) -> Coding:
    widest = max(codings, key=lambda coding: (len(coding.ids), coding.ids[-1] not in WHITES))
    if all(None not in coding.classes_in(widest) for coding in codings):
        return widest
    if any(coding.by_colour for coding in codings):
        return coding_of_colours({colour for coding in codings for colour in coding.colours})
    ids = {id_ for coding in codings for id_ in coding.ids}
    return Coding(tuple(sorted(ids)), widest.palette)


def _from_slices(classes: ClassSlices, placement: Placement, rules: LabelRules) -> Labels:
    require_memory(
        2 * len(classes.indices) * math.prod(placement.slice_shape),
        f"Holding the {len(classes.indices)} masks of {classes.path}",
        "Pick a few with --label_frames, or take fewer frames with --max_frames.",
    )
    slices = {index: classes[index] for index in classes.indices}
    slices = {index: part for index, part in slices.items() if part.max() > UNLABELLED}
    painted = {index for index, part in slices.items() if _painted(part, classes.coding).any()}
    if rules.blank_is_unlabelled:
        slices = {index: part for index, part in slices.items() if index in painted}
    elif painted and all(index + 1 not in painted for index in painted):
        beside = {index + step for index in painted for step in (-1, 1)}
        if len(beside & slices.keys()) > len(painted):
            _warn_of_blanks(classes.path, len(painted))
    return Labels(placement.axis, slices, tuple(slices), classes.coding)


def _from_volume(classes: ClassSlices, source: Source, rules: LabelRules) -> Labels:
    volume = classes.volume()
    if rules.blank_is_unlabelled:
        axis, planes = drawn_planes(_painted(volume, classes.coding), source.spacing, rules.axis)
        volume[~cover(planes, volume.shape)] = UNLABELLED
    else:
        axis, planes = drawn_planes(volume > UNLABELLED, source.spacing, rules.axis)
        if volume.min() > UNLABELLED and min(volume.shape) > 1:
            painted = _painted(volume, classes.coding)
            lone = [lone_planes(painted, candidate) for candidate in range(3)]
            if painted[cover(lone, volume.shape)].sum() > 0.5 * np.count_nonzero(painted):
                _warn_of_blanks(classes.path, sum(map(len, lone)))
    parts = enumerate(np.moveaxis(volume, axis, 0))
    slices = {index: part.copy() for index, part in parts if part.max() > UNLABELLED}
    return Labels(axis, slices, tuple(planes[axis]), classes.coding)


def _painted(classes: np.ndarray, coding: Coding) -> np.ndarray:
    """Returns where there is a class other than that of the id 0."""
    return classes > (0 if 0 in coding.ids else UNLABELLED)


def _warn_of_blanks(path: Path, count: int) -> None:
    logging.warning(
        "%s seems to be drawn on only %d slices, yet its blank slices count as background. "
        "If they are unlabelled, pass --sparse_labels.",
        path,
        count,
    )


def _checked(labels: Labels, name: str, require_two: bool) -> Labels:
    if not labels.slices:
        raise InputError(
            f"Nothing is labelled in {name}, within the frames in use. Label the object and the "
            "background on at least one slice."
        )
    if require_two:
        _require_two(labels.coding, name)
    return labels


def _require_two(coding: Coding, name: str) -> None:
    if len(coding.ids) < 2:
        raise InputError(
            f"Only one class (id {list_values(coding.ids)}) is labelled in {name}. Training needs "
            "at least two: label a slice that shows both the object and the background."
        )
