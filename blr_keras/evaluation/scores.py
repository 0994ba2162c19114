"""Scores a predicted volume against its ground truth, by object and overall."""

import dataclasses
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from statistics import fmean
from typing import Any

import numpy as np
from absl import logging

from blr_keras.data.disk_cache import DiskCache
from blr_keras.data.formats.registry import open_volume
from blr_keras.data.formats.source import SEGY_BYTES, Source, format_shape
from blr_keras.data.labels import kinds
from blr_keras.data.labels.class_slices import ClassSlices
from blr_keras.data.labels.cleaning import list_values
from blr_keras.data.labels.label_map import UNLABELLED, LabelMap
from blr_keras.data.labels.mask_volume import MaskVolume
from blr_keras.data.labels.opening import open_masks
from blr_keras.data.labels.placement import MaskSet, Placement
from blr_keras.data.labels.slices import LabelRules
from blr_keras.errors import InputError
from blr_keras.evaluation.matching import Matching, match_classes
from blr_keras.evaluation.measures import boundary_f, count_overlap, dice_by_class, jaccard
from blr_keras.evaluation.objects.components import Components
from blr_keras.evaluation.objects.instance_scores import InstanceScores, score_instances
from blr_keras.evaluation.objects.masks import keeps_ids
from blr_keras.files import PathLike

GroundTruth = ClassSlices
_DEFAULT_RULES = LabelRules()


class NothingToScoreError(InputError):
    """Every slice of the ground truth is unlabelled or excluded."""


@dataclasses.dataclass(frozen=True)
class ObjectScores:
    """J and F of one object, averaged over slices, and its Dice over all their voxels."""

    j: float
    f: float
    dice: float


@dataclasses.dataclass(frozen=True)
class Scores:
    """Scores from 0 to 1. `j`, `f` and `dice` are means over the objects, or NaN without any.

    Attributes:
        two_class_iou: The mean of foreground IoU and background IoU, averaged over slices.
        objects: The scores of each object, by its id in the ground truth. An object that only the
            prediction has scores 0, which counts towards `dice`; as in DAVIS, `j` and `f` average
            the objects of the ground truth.
        j_by_slice: J averaged over objects, for each slice with ground truth, even if excluded.
        frames: How many slices were scored.
        background: The id that was taken for the background. None if every class is an object.
        instances: For instances, how well each was found. The other scores then take all of them
            together as the object 1.
    """

    j: float
    f: float
    dice: float
    two_class_iou: float
    objects: dict[int, ObjectScores]
    j_by_slice: dict[int, float]
    frames: int
    background: int | None = 0
    instances: InstanceScores | None = None

    def to_json(self) -> dict[str, Any]:
        """Returns the scores, without those by slice, as plain JSON values."""
        fields = dataclasses.asdict(self)
        del fields["j_by_slice"]
        fields |= fields.pop("instances") or {}
        if not self.objects:  # JSON has no NaN.
            fields |= {"j": None, "f": None, "dice": None}
        return fields | {"objects": {str(id_): each for id_, each in fields["objects"].items()}}


def open_ground_truth(
    truth: PathLike | MaskSet,
    source: Source,
    *,
    axis: int = 0,
    rules: LabelRules = _DEFAULT_RULES,
    require_objects: bool = False,
    kind: str = "classes",
) -> GroundTruth:
    """Opens the ground truth for an input, and checks it.

    Args:
        truth: Masks, polygons or a label volume.
        source: The input that the ground truth belongs to.
        axis: The axis of which mask files are slices.
        rules: Only `first_frame`, `transpose`, `reverse` and `unlabelled` apply.
        require_objects: Whether to refuse ground truth that is all background. In a set of
            inputs, some may well be.
        kind: Whether to read "classes" or "instances", as the labels were read.
    """
    opened = _open(truth, rules.placement(source, axis), rules.unlabelled, kind)
    if require_objects and not any(opened.label_map.ids):
        raise no_object_error(opened.path)
    return opened


def no_object_error(path: PathLike) -> InputError:
    """Returns the error for ground truth that is all background."""
    return InputError(
        f"{path} shows no object in the frames in use, so there is nothing to score. "
        "Give --truth masks in which objects have ids above 0."
    )


def score(
    masks: np.ndarray,
    label_map: LabelMap,
    truth: GroundTruth,
    *,
    exclude: Collection[int] = (),
    axis: int = 0,
    other_planes: Mapping[int, Collection[int]] | None = None,
) -> Scores:
    """Scores a prediction that is in memory.

    Args:
        masks: The (D, H, W) class indices, or object numbers.
        label_map: What the class indices stand for.
        truth: What `open_ground_truth` returned.
        exclude: Slices to leave out, such as those that were trained on.
        axis: The axis whose slices are scored.
        other_planes: By axis, planes to leave out that cross those slices.
    """
    if masks.shape != truth.shape:
        raise InputError(
            f"The masks are {format_shape(masks.shape)}, but {truth.path} is "
            f"{format_shape(truth.shape)}. Score masks at the input's own size."
        )
    scope, slices = _Scope(axis, exclude, other_planes or {}), np.moveaxis(masks, axis, 0)
    return _score(slices, label_map.for_masks(masks), truth, scope)


def evaluate(
    prediction: PathLike | Source,
    truth: PathLike | MaskSet,
    *,
    exclude: Collection[int] = (),
    axis: int = 0,
    segy_bytes: tuple[int, int] = SEGY_BYTES,
    axes: str | None = None,
    rules: LabelRules = _DEFAULT_RULES,
    background: int | None = None,
    min_size: int = 0,
    is_time_series: bool | None = None,
) -> Scores:
    """Scores a prediction that is on disk.

    Args:
        prediction: A folder of masks or a label volume, or one time of a stack of those.
        truth: The ground truth: masks, polygons or a label volume.
        exclude: Slices to leave out, such as those that were trained on.
        axis: The axis whose slices are scored.
        segy_bytes: The trace header bytes of the inline and crossline numbers.
        axes: The stored axes, such as "czyx", where the files do not name them rightly.
        rules: How to read the ground truth, as for `open_ground_truth`, and the kind of both sides.
        background: The id of the background. None takes it from the ids in both files.
        min_size: Instances of fewer voxels do not count towards F1 and panoptic quality.
        is_time_series: Whether instances end with their frame. None goes by the prediction's file.
    """
    masks: PathLike | MaskSet
    if isinstance(prediction, Source):
        source, masks = prediction, MaskVolume(prediction)
    else:
        source, masks = open_volume(prediction, segy_bytes=segy_bytes, axes=axes), prediction
    placement = dataclasses.replace(rules.placement(source, axis), open_ended=True)
    if source.is_sequence:
        placement = dataclasses.replace(placement, axis=0)
    true = _open(truth, placement, rules.unlabelled, rules.kind)
    # Ground truth with few ids cannot show that they are instances, but a prediction may.
    is_open = not true.label_map.is_instances and len(true.label_map.ids) <= kinds.MANY
    kind = rules.kind if is_open else true.label_map.kind
    predicted = _open(masks, Placement(source, placement.axis), UNLABELLED, kind)
    if predicted.label_map.kind != true.label_map.kind:
        true = _open(truth, placement, rules.unlabelled, "instances")
    true.is_time_series = true.is_time_series if is_time_series is None else is_time_series
    slices = predicted if predicted.axis == axis else np.moveaxis(predicted.volume(), axis, 0)
    return _score(
        slices, predicted.label_map, true, _Scope(axis, exclude, {}, min_size), background
    )


@dataclasses.dataclass(frozen=True)
class _Scope:
    """What is scored. The attributes are arguments of `score` and `evaluate`."""

    axis: int
    exclude: Collection[int]
    other_planes: Mapping[int, Collection[int]]
    min_size: int = 0

    def cut(self, plane: np.ndarray) -> np.ndarray:
        """Returns a slice without the lines in which the other planes cross it."""
        for axis, indices in self.other_planes.items():
            plane = np.delete(plane, list(indices), axis - (axis > self.axis))
        return plane


def _open(
    path: PathLike | MaskSet, placement: Placement, unlabelled: int | None, kind: str
) -> ClassSlices:
    masks = open_masks(path, placement.source)
    loaders = masks.place(placement)
    masks.marks_void |= unlabelled == 0
    # Zeros stay a class here. Only `match_classes` can tell whether they are the background.
    slices = ClassSlices(masks, loaders, placement, unlabelled or None, kind)
    slices.unlabelled = None if slices.label_map.is_instances and not unlabelled else unlabelled
    return slices


def _true_slices(truth: GroundTruth, axis: int) -> Iterator[tuple[int, np.ndarray]]:
    if axis == truth.axis:
        return ((index, truth[index]) for index in truth.indices)
    if len(truth.indices) < truth.shape[truth.axis]:
        raise InputError(
            f"{truth.path} has masks for only some slices of axis {truth.axis}, so it cannot "
            f"score slices of axis {axis}. Give --truth for the labelled axis, or for all slices."
        )
    return enumerate(np.moveaxis(truth.volume(), axis, 0))


def _score(
    slices: np.ndarray | ClassSlices,
    label_map: LabelMap,
    truth: GroundTruth,
    scope: _Scope,
    background: int | None = None,
) -> Scores:
    """Scores predicted class indices, which are indexed along the scope's axis."""
    scores = _score_classes(slices, match_classes(label_map, truth, background), truth, scope)
    if not truth.label_map.is_instances:
        return scores
    true = DiskCache((each for _, each in _true_slices(truth, scope.axis)), np.int32, pack_all=True)
    indices = truth.indices if scope.axis == truth.axis else range(len(true))
    # Objects can be compared in space only if the ground truth follows them from slice to slice.
    is_whole = len(true) == truth.shape[scope.axis] and all(x.max() >= 0 for x in true)
    is_binary = len(truth.label_map.ids) == 2
    by_slice = truth.is_time_series or not is_whole or not (is_binary or keeps_ids(true))

    def list_scored(masks: Iterable[np.ndarray], count: int) -> Iterator[np.ndarray]:
        masks = _number_pieces(masks, by_slice) if count == 2 else masks
        return (scope.cut(x) for i, x in zip(indices, masks, strict=True) if i not in scope.exclude)

    ours = DiskCache((slices[index] for index in indices), np.int32, pack_all=True)
    sides = list_scored(ours, len(label_map.ids)), list_scored(true, len(truth.label_map.ids))
    return dataclasses.replace(scores, instances=score_instances(*sides, scope.min_size, by_slice))


def _number_pieces(masks: Iterable[np.ndarray], by_slice: bool) -> Iterator[np.ndarray]:
    """Numbers the connected objects of black-and-white masks. Unlabelled voxels stay so."""
    found = Components(DiskCache((mask > 0 for mask in masks), np.uint8, pack_all=True), by_slice)
    return (np.where(x < 0, x, numbers) for x, numbers in zip(masks, found.numbered(), strict=True))


def _score_classes(
    slices: np.ndarray | ClassSlices, matching: Matching, truth: GroundTruth, scope: _Scope
) -> Scores:
    """Computes J, F and Dice, one slice at a time."""
    axis, exclude = scope.axis, scope.exclude
    if outside := [index for index in exclude if not 0 <= index < truth.shape[axis]]:
        logging.warning(
            "--exclude_frames names %s, but the frames are 0 to %d.",
            list_values(outside),
            truth.shape[axis] - 1,
        )
    # DAVIS counts its void as background for J and F. Any other unlabelled voxel is ignored.
    void_is_background = truth.has_void and truth.unlabelled is None
    true_objects = range(1, matching.true_count)
    # Where every class is an object, as facies are, the lowest stands in for the background.
    foreground_from = 1 if matching.has_background else 2
    counts = np.zeros((3, len(matching.ids)), np.int64)
    js, fs, two_class = {}, {}, []
    for index, classes in _true_slices(truth, axis):
        true = matching.true.take(scope.cut(classes))
        if true.max(initial=UNLABELLED) == UNLABELLED:
            continue
        predicted = matching.predicted.take(scope.cut(slices[index]))
        is_scored = (true != UNLABELLED) | void_is_background
        predicted[~is_scored] = UNLABELLED
        js[index] = {k: jaccard(predicted == k, true == k) for k in true_objects}
        if index in exclude:
            continue
        fs[index] = {k: boundary_f(predicted == k, true == k) for k in true_objects}
        counts += count_overlap(predicted, true, len(matching.ids))
        ours, theirs = (side[is_scored] >= foreground_from for side in (predicted, true))
        two_class.append((jaccard(ours, theirs) + jaccard(~ours, ~theirs)) / 2)
    if not fs:
        raise NothingToScoreError(
            f"No frame of {truth.path} is left to score. Give --truth for frames other than the "
            "labelled ones and those in --exclude_frames."
        )

    dices = dice_by_class(counts)
    shown = [k for k in true_objects if k in dices]
    objects = {
        matching.ids[k]: ObjectScores(
            fmean(js[index][k] for index in fs), fmean(fs[index][k] for index in fs), dices[k]
        )
        for k in shown
    }
    extra = {
        matching.ids[k]: ObjectScores(0.0, 0.0, 0.0) for k in dices if k >= matching.true_count
    }
    if extra:
        logging.warning(
            "The predicted ids %s are not among those of %s (%s), and score 0.",
            list_values(extra),
            truth.path,
            list_values(truth.label_map.ids),
        )
    return Scores(
        j=_mean([each.j for each in (objects or extra).values()]),
        f=_mean([each.f for each in (objects or extra).values()]),
        dice=_mean([each.dice for each in (objects | extra).values()]),
        two_class_iou=fmean(two_class),
        objects=objects | extra,
        j_by_slice={index: fmean([row[k] for k in shown] or [1.0]) for index, row in js.items()},
        frames=len(fs),
        background=matching.ids[0] if matching.has_background else None,
    )


def _mean(values: list[float]) -> float:
    return fmean(values) if values else math.nan
