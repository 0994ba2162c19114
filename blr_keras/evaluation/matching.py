"""Decides which classes of a prediction and of its ground truth are the same, and are objects."""

import dataclasses

import numpy as np

from blr_keras.data.labels.background import background_id, find_background
from blr_keras.data.labels.class_slices import ClassSlices
from blr_keras.data.labels.label_map import UNLABELLED, VOID_ID, LabelMap


@dataclasses.dataclass(frozen=True, eq=False)
class Matching:
    """One numbering for the classes of both sides, in which the background is class 0.

    Attributes:
        ids: The id of each class. Those of the ground truth come before those that only the
            prediction has.
        predicted: The class for each class index of the prediction, and last for unlabelled.
        true: The same for the ground truth, with `UNLABELLED` for voxels that are not scored.
        true_count: How many of the classes are the background or occur in the ground truth.
    """

    ids: tuple[int, ...]
    predicted: np.ndarray
    true: np.ndarray
    true_count: int

    @property
    def has_background(self) -> bool:
        """Whether any class of either side is the background."""
        return 0 in self.true or 0 in self.predicted[:-1]


def match_classes(
    label_map: LabelMap, ground_truth: ClassSlices, background: int | None = None
) -> Matching:
    """Matches the classes of a prediction with those of its ground truth.

    Args:
        label_map: The classes of the prediction.
        ground_truth: The opened ground truth.
        background: The id of the background. None takes it from the ids on both sides.
    """
    unlabelled, true_map = ground_truth.unlabelled, ground_truth.label_map
    if true_map.is_instances:  # Any object is the one class beside the background.
        predicted_table, true_table = (
            np.array([0, *[1] * (len(each.ids) - 1), last], np.int16)
            for each, last in ((label_map, 0), (true_map, UNLABELLED))
        )
        return Matching((0, 1), predicted_table, true_table, 2)
    if label_map.ids[0] > min(label_map.ids) and label_map.ids[0] in true_map.ids:
        background = None if 0 in true_map.ids else label_map.ids[0]
    if unlabelled == 0 and _is_scribbled(true_map, label_map):
        true_map = dataclasses.replace(true_map, ids=true_map.ids[1:])
    # Scribbles cannot give the background the id 0, but whole masks of the same input do.
    is_shifted = 0 in true_map.ids and 0 not in label_map.ids
    own_background = background_id(label_map.ids, unlabelled)
    if is_shifted and own_background and (unlabelled == 0 or own_background not in true_map.ids):
        label_map = dataclasses.replace(label_map, ids=(0, *label_map.ids[1:]))
        if len(label_map.ids) == len(true_map.ids) == 2:
            label_map = true_map
    matches = [None if k is None else true_map.ids[k] for k in label_map.classes_in(true_map)]
    # A prediction that is a copy of labels may itself mark voxels as unlabelled.
    no_objects = (0, unlabelled, VOID_ID if ground_truth.has_void else 0)
    extra = [
        id_
        for id_, match in zip(label_map.ids, matches, strict=True)
        if match is None and id_ not in no_objects
    ]
    if background is None:
        zero = [0] if 0 in label_map.ids else []
        background = background_id(sorted({*true_map.ids, *extra, *zero}), unlabelled)
        if unlabelled != 0 and not zero:
            found = find_background(ground_truth, true_map.ids)
            background = found if found and found > min(true_map.ids) else background

    ids = [background, *(id_ for id_ in true_map.ids if id_ != background)]
    classes, true_count = {id_: k for k, id_ in enumerate(ids)}, len(ids)
    predicted = []
    for id_, match in zip(label_map.ids, matches, strict=True):
        if id_ in extra and id_ != background:
            predicted.append(len(ids))
            # Where classes match by name or colour, the ground truth may use this id for another.
            ids.append(max(*ids, *extra) + 1 if id_ in ids else id_)
        else:
            predicted.append(0 if match is None else classes[match])
    true = [classes[i] if i in true_map.ids else UNLABELLED for i in ground_truth.label_map.ids]
    return Matching(
        tuple(ids),
        np.array([*predicted, 0], np.int16),
        np.array([*true, UNLABELLED], np.int16),
        true_count,
    )


def _is_scribbled(true_map: LabelMap, label_map: LabelMap) -> bool:
    """Whether the ground truth's zeros are unlabelled too, as those of the training labels are.

    Otherwise they are its background, and ignoring them would hide every false positive.
    """
    painted = [id_ for id_ in true_map.ids if id_]
    lowest = next((id_ for id_ in label_map.ids if id_), None)
    return 0 in true_map.ids and len(painted) > 1 and lowest is not None and painted[0] <= lowest
