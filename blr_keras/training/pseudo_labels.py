"""Pseudo-labels: results on unlabelled voxels, to train on beside the user's labels.

They pass a teacher's results on to the network, and keep a model that training continues from
close to what it knew.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from blr_keras.imaging import planes
from blr_keras.pipeline.spool import Spool
from blr_keras.training.sampling.arrays import read_slice
from blr_keras.training.sampling.locations import NearLabelledSlices
from blr_keras.training.sampling.sampler import PreparedCase
from blr_keras.training.sampling.warping import Warp

_CHANCE = 0.6  # That a patch has pseudo-labels, where the network is trusted fully.
# A pseudo-label's confidence rises from 0 to 1 between these probabilities of its class.
_UNSURE, _SURE = 0.6, 0.9
# The network's trust falls from 1 to 0 between these errors on the user's labels.
_SMALL_ERROR, _LARGE_ERROR = 0.5, 0.8
_MARGIN = 2  # In pixels of the working size.


def add_pseudo_labels(
    case: PreparedCase, slices: Iterable[np.ndarray], trust: float
) -> PreparedCase:
    """Returns the case with pseudo-labels wherever the user's own labels are missing.

    Args:
        case: The image and the user's labels.
        slices: The pseudo-labels of each slice, as soft labels of any size.
        trust: From 0 to 1. It scales how many patches get pseudo-labels.
    """

    def label(index: int, plane: np.ndarray) -> np.ndarray:
        known = _read_labels(case, index)
        return known + (1 - planes.channel_sum(known)) * planes.resize(plane, known.shape[:2])

    soft_labels = Spool((label(*each) for each in enumerate(slices)), np.float16)
    where = NearLabelledSlices(_ByIndex(soft_labels), len(soft_labels))
    pseudo = dataclasses.replace(case, soft_labels=soft_labels, locations=where)
    return dataclasses.replace(case, pseudo_labelled=pseudo, pseudo_label_chance=trust * _CHANCE)


def correct(own: np.ndarray, improved: np.ndarray) -> np.ndarray:
    """Returns a slice's pseudo-labels: the `improved` probabilities' class, as far as it is sure.

    Elsewhere they are the network's `own` probabilities, which teach it nothing new. So they are
    just outside an object too, where the later stages lose thin parts.
    """
    improved = planes.resize(improved, own.shape[:2])
    highest = improved.max(axis=-1, keepdims=True)
    confidence = np.clip((highest - _UNSURE) / (_SURE - _UNSURE), 0, 1)
    is_object = improved[..., 0] < highest[..., 0]
    if is_object.any():
        confidence[~is_object & (planes.distance_to(is_object) <= _MARGIN)] = 0
    return confidence * (improved == highest) + (1 - confidence) * own


def measure_trust(case: PreparedCase, probabilities: Iterable[np.ndarray]) -> float:
    """Returns from 0 to 1 how well a network's probabilities agree with the user's labels.

    Errors count against each class's usual area on a slice. So the tip of an organ, of which a
    good network may miss much, does not discredit that network.
    """
    classes = np.arange(case.soft_labels.shape[-1])
    wrong, labelled = np.zeros((2, len(classes)))
    predicted_areas, labelled_slices = [], 0
    for index, plane in enumerate(probabilities):
        found, known = plane.argmax(axis=-1)[..., None] == classes, _read_labels(case, index)
        predicted_areas.append(found.sum(axis=(0, 1)))
        labelled_slices += bool(known.any())
        labelled += known.sum(axis=(0, 1))
        wrong += np.abs(found * planes.channel_sum(known) - known).sum(axis=(0, 1))
    usual = np.maximum(labelled, labelled_slices * np.percentile(predicted_areas, 75, axis=0))
    errors = (wrong / np.maximum(usual, 1))[1:]
    error = np.mean(np.minimum(errors, 1)) if errors.size else 0
    return float(np.clip((_LARGE_ERROR - error) / (_LARGE_ERROR - _SMALL_ERROR), 0, 1))


def _read_labels(case: PreparedCase, index: int) -> np.ndarray:
    """Returns the user's soft labels of one slice, at the resolution of the image."""
    warp = Warp((1, *case.image.shape[1:3]), np.eye(3), np.array([index, 0, 0]), keeps_slices=True)
    finer = np.divide(case.soft_labels.shape[:3], case.image.shape[:3])
    return warp.rescale(finer).read(case.soft_labels, extends=False)[0]


class _ByIndex(Mapping[int, np.ndarray]):
    """A spool's slices as a mapping, which reads each only when it is asked for."""

    def __init__(self, slices: Spool) -> None:
        self._slices = slices

    def __getitem__(self, index: int) -> np.ndarray:
        return read_slice(self._slices, index)

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def __len__(self) -> int:
        return len(self._slices)
