"""Validation splits of a case's labelled slices."""

from collections.abc import Iterable

import numpy as np

from blr_keras.data import UNLABELLED
from blr_keras.training.preparation import label_slices
from blr_keras.training.sampling.locations import NearLabelledSlices
from blr_keras.training.sampling.sampler import PreparedCase

_MOST_SCORED_SLICES = 8  # Of one case.
_WHOLE = 0.9  # The labelled fraction of a slice from which it counts as a whole mask.
_TILE = 4


def split_by_slices(case: PreparedCase) -> tuple[PreparedCase, dict[int, np.ndarray]]:
    """Takes every third whole mask that shows an object out of training.

    A mask stays in if it is the only one, or if a class would leave with it.

    Returns:
        The case without those masks, and their class indices by slice. These may be none.
    """
    labelled = _get_labelled_slices(case)
    soft_labels = labelled.soft_labels

    def find_classes(indices: Iterable[int]) -> set[int]:
        return {int(k) for index in indices for k in labelled.classes_by_slice[index]}

    whole = _list_whole_masks(case)
    for validation in (whole[1::3], whole[-1:], whole[:1]):
        training = {i: x for i, x in soft_labels.items() if i not in validation}
        if validation and find_classes(validation) <= find_classes(training):
            masks = {i: _harden(soft_labels[i]) for i in validation[:_MOST_SCORED_SLICES]}
            return label_slices(case.image, training), masks
    return case, {}


def pick_masks(case: PreparedCase) -> dict[int, np.ndarray]:
    """Returns the class indices of a few whole masks that show an object, by slice."""
    soft_labels, whole = _get_labelled_slices(case).soft_labels, _list_whole_masks(case)
    return {i: _harden(soft_labels[i]) for i in whole[:: 1 + len(whole) // _MOST_SCORED_SLICES]}


def split_by_tiles(
    case: PreparedCase, fraction: float, seed: int
) -> tuple[PreparedCase, PreparedCase]:
    """Returns the case with most of its labels, and with the other `fraction` of them.

    The split is by small random tiles, since three labelled slices cannot spare a whole one.
    """
    rng = np.random.default_rng(seed)
    rows, columns = (np.arange(size) // _TILE for size in case.image.shape[1:3])
    training, validation = {}, {}
    for index, soft_labels in _get_labelled_slices(case).soft_labels.items():
        tiles = rng.random((rows[-1] + 1, columns[-1] + 1, 1)) < fraction
        chosen = tiles[rows][:, columns]
        training[index], validation[index] = soft_labels * ~chosen, soft_labels * chosen
    return label_slices(case.image, training), label_slices(case.image, validation)


def _list_whole_masks(case: PreparedCase) -> list[int]:
    """Returns the slices that have a whole mask with an object."""
    soft_labels = _get_labelled_slices(case).soft_labels
    return [i for i, x in soft_labels.items() if x.sum(-1).mean() > _WHOLE and x[..., 1:].any()]


def _get_labelled_slices(case: PreparedCase) -> NearLabelledSlices:
    assert isinstance(case.locations, NearLabelledSlices), "Only labelled slices can be split."
    return case.locations


def _harden(soft_labels: np.ndarray) -> np.ndarray:
    """Returns class indices, with `UNLABELLED` where little is known."""
    return np.where(soft_labels.sum(axis=-1) > 0.5, soft_labels.argmax(axis=-1), UNLABELLED)
