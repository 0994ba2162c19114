"""Scores a predicted volume against the truth, by object and overall."""

import dataclasses
from collections.abc import Collection, Iterator
from statistics import fmean
from typing import Any

import numpy as np
from absl import logging

from blr_keras.data.formats.registry import open_volume
from blr_keras.data.formats.source import SEGY_BYTES, Source, format_shape
from blr_keras.data.labels.cleaning import list_values
from blr_keras.data.labels.label_map import UNLABELLED, LabelMap
from blr_keras.data.labels.opening import open_masks
from blr_keras.data.labels.placement import ClassSlices, MaskSet, Placement
from blr_keras.data.labels.slices import LabelRules
from blr_keras.errors import InputError
from blr_keras.evaluation.measures import boundary_f, jaccard
from blr_keras.files import PathLike

GroundTruth = ClassSlices
_DEFAULT_RULES = LabelRules()


@dataclasses.dataclass(frozen=True)
class ObjectScores:
    """J and F of one object, averaged over slices, and its Dice over all their voxels."""

    j: float
    f: float
    dice: float


@dataclasses.dataclass(frozen=True)
class Scores:
    """Scores from 0 to 1. `j`, `f` and `dice` are means over the objects.

    Attributes:
        two_class_iou: The mean of foreground IoU and background IoU, averaged over slices.
        objects: The scores of each object, by its id in the truth.
        j_by_slice: J averaged over objects, for each slice with truth, even an excluded one.
        frames: How many slices were scored.
    """

    j: float
    f: float
    dice: float
    two_class_iou: float
    objects: dict[int, ObjectScores]
    j_by_slice: dict[int, float]
    frames: int

    def to_json(self) -> dict[str, Any]:
        """Returns the scores, without those by slice, as plain JSON values."""
        fields = dataclasses.asdict(self)
        del fields["j_by_slice"]
        return fields | {"objects": {str(id_): each for id_, each in fields["objects"].items()}}


def open_ground_truth(
    truth: PathLike | MaskSet, source: Source, *, axis: int = 0, rules: LabelRules = _DEFAULT_RULES
) -> GroundTruth:
    """Opens the truth for `source` and checks it.

    Mask files are slices along `axis`. Of the rules, only those that place masks count.
    """
    return _require_objects(_open(truth, rules.placement(source, axis)))


def score(
    masks: np.ndarray,
    label_map: LabelMap,
    truth: GroundTruth,
    *,
    exclude: Collection[int] = (),
    axis: int = 0,
) -> Scores:
    """Scores (D, H, W) class indices slice by slice along `axis`, leaving out `exclude`."""
    if masks.shape != truth.shape:
        raise InputError(
            f"The masks are {format_shape(masks.shape)}, but {truth.path} is "
            f"{format_shape(truth.shape)}. Score masks at the input's own size."
        )
    return _score(np.moveaxis(masks, axis, 0), label_map, truth, exclude, axis)


def evaluate(
    prediction: PathLike,
    truth: PathLike | MaskSet,
    *,
    exclude: Collection[int] = (),
    axis: int = 0,
    segy_bytes: tuple[int, int] = SEGY_BYTES,
    axes: str | None = None,
    rules: LabelRules = _DEFAULT_RULES,
) -> Scores:
    """Scores a folder of predicted masks, or a predicted volume, against the truth."""
    source = open_volume(prediction, segy_bytes=segy_bytes, axes=axes)
    placement = dataclasses.replace(rules.placement(source, axis), open_ended=True)
    if source.is_sequence:
        placement = dataclasses.replace(placement, axis=0)
    true = _require_objects(_open(truth, placement))
    predicted = _open(prediction, Placement(source, placement.axis), unlabelled=UNLABELLED)
    slices = predicted if predicted.axis == axis else np.moveaxis(predicted.volume(), axis, 0)
    return _score(slices, predicted.label_map, true, exclude, axis)


def _open(
    path: PathLike | MaskSet, placement: Placement, unlabelled: int | None = None
) -> GroundTruth:
    masks = open_masks(path, placement.source)
    loaders = masks.place(placement)
    return ClassSlices(masks.path, loaders, placement, unlabelled, masks.segments)


def _require_objects(truth: GroundTruth) -> GroundTruth:
    if not any(truth.label_map.ids):
        raise InputError(
            f"{truth.path} shows no object in the frames in use, so there is nothing to score. "
            "Give --truth masks in which objects have ids above 0."
        )
    return truth


def _true_slices(truth: GroundTruth, axis: int) -> Iterator[tuple[int, np.ndarray]]:
    if axis == truth.axis:
        return ((index, truth[index]) for index in truth.indices)
    if len(truth.indices) < truth.shape[truth.axis]:
        raise InputError(
            f"{truth.path} has masks for only some slices of axis {truth.axis}, so it cannot "
            f"score slices of axis {axis}. Give --truth for the labelled axis, or for all slices."
        )
    return enumerate(np.moveaxis(truth.volume(), axis, 0))


def _matching(label_map: LabelMap, truth: GroundTruth) -> np.ndarray:
    """Returns the truth's class for each predicted class, and last for void; -1 for none."""
    matches = label_map.classes_in(truth.label_map)
    if strays := [id_ for id_, k in zip(label_map.ids, matches, strict=True) if id_ and k is None]:
        logging.warning(
            "The predicted ids %s are not among those of %s (%s), and count as background.",
            list_values(strays),
            truth.path,
            list_values(truth.label_map.ids),
        )
    return np.array([UNLABELLED if k is None else k for k in (*matches, None)], np.int16)


def _score(
    slices: np.ndarray | ClassSlices,
    label_map: LabelMap,
    truth: GroundTruth,
    exclude: Collection[int],
    axis: int,
) -> Scores:
    if outside := [index for index in exclude if not 0 <= index < truth.shape[axis]]:
        logging.warning(
            "--exclude_frames names %s, but the frames are 0 to %d.",
            list_values(outside),
            truth.shape[axis] - 1,
        )
    matching = _matching(label_map, truth)
    objects = {id_: index for index, id_ in enumerate(truth.label_map.ids) if id_}
    first_object = min(objects.values())
    j_by_slice, two_class, rows = {}, [], []
    for index, true in _true_slices(truth, axis):
        if true.max() == UNLABELLED:
            continue
        predicted = matching.take(slices[index])
        pairs = [(predicted == each, true == each) for each in objects.values()]
        js = [jaccard(*pair) for pair in pairs]
        j_by_slice[index] = fmean(js)
        if index in exclude:
            continue
        rows.append([(j, boundary_f(*p), *_overlap(*p)) for j, p in zip(js, pairs, strict=True)])
        ours, theirs = predicted >= first_object, true >= first_object
        two_class.append((jaccard(ours, theirs) + jaccard(~ours, ~theirs)) / 2)
    if not rows:
        raise InputError(
            f"No frame of {truth.path} is left to score. Give --truth for frames other than the "
            "labelled ones and those in --exclude_frames."
        )
    by_object = {
        id_: ObjectScores(j, f, 2 * shared / total if total else 1.0)
        for id_, (j, f, shared, total) in zip(objects, np.mean(rows, 0).tolist(), strict=True)
    }
    return Scores(
        j=fmean(each.j for each in by_object.values()),
        f=fmean(each.f for each in by_object.values()),
        dice=fmean(each.dice for each in by_object.values()),
        two_class_iou=fmean(two_class),
        objects=by_object,
        j_by_slice=j_by_slice,
        frames=len(rows),
    )


def _overlap(predicted: np.ndarray, true: np.ndarray) -> tuple[int, int]:
    """Returns the two counts of Dice: the voxels shared, and those of both masks together."""
    total = np.count_nonzero(predicted) + np.count_nonzero(true)
    return int(np.count_nonzero(predicted & true)), int(total)
