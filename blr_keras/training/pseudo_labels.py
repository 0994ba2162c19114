"""Pseudo-labels: results on unlabelled voxels, to train on beside the user's labels.

They serve self-training, pass a teacher's results on to the network, and keep a model that
training continues from close to what it knew.
"""

import dataclasses
from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np
from scipy import ndimage

from blr_keras.data.disk_cache import DiskCache
from blr_keras.imaging import planes
from blr_keras.training.sampling.arrays import read_slice
from blr_keras.training.sampling.locations import NearLabelledSlices
from blr_keras.training.sampling.sampler import PreparedCase
from blr_keras.training.sampling.warping import Warp

_CHANCE = 0.7  # That a patch has pseudo-labels, where the network is trusted fully.
# A pseudo-label's confidence rises from 0 to 1 between these probabilities of its class.
_UNSURE, _SURE = 0.6, 0.9
# The network's trust falls from 1 to 0 between these errors on the user's labels.
_SMALL_ERROR, _LARGE_ERROR = 0.5, 0.8
_MANY_CORRECTIONS = 0.04  # Of the objects' area. From there on, pseudo-labels count fully.
# Pseudo-labels that count less than this teach nothing, once the user's labels are met with this J.
_LITTLE_NEED, _WELL_MET = 0.25, 0.85
_STROKE = 0.2  # The fraction of a pixel that a stroke must cover to contradict it.
# Doubt reaches this many times as far as the slice's objects are deep, and at least so many pixels.
_DOUBTED, _LEAST_DOUBTED = 1.5, 4
_MARGIN = 1  # On either side of a boundary, in pixels of the working size.


def add_pseudo_labels(
    case: PreparedCase, slices: Iterable[np.ndarray], trust: float, indices: Collection[int] = ()
) -> PreparedCase:
    """Returns the case with pseudo-labels wherever the user's own labels are missing.

    Args:
        case: The image and the user's labels.
        slices: The pseudo-labels of each slice, as soft labels of any size.
        trust: From 0 to 1. It scales how many patches get pseudo-labels.
        indices: The slices to sample, if not all.
    """

    def label(index: int, plane: np.ndarray) -> np.ndarray:
        known = _read_labels(case, index)
        plane = planes.resize(plane, known.shape[:2])
        return known + (1 - planes.channel_sum(known)) * plane * ~_find_doubted(plane, known)

    soft_labels = DiskCache((label(*each) for each in enumerate(slices)), np.float16)
    depth = len(soft_labels)
    where = NearLabelledSlices(_ByIndex(soft_labels, indices or range(depth)), depth)
    pseudo = dataclasses.replace(case, soft_labels=soft_labels, locations=where)
    return dataclasses.replace(case, pseudo_labelled=pseudo, pseudo_label_chance=trust * _CHANCE)


def keep_confident(own: np.ndarray, improved: np.ndarray) -> np.ndarray:
    """Returns a slice's pseudo-labels: the `improved` probabilities' class, as far as it is sure.

    Boundaries stay unlabelled, so that the network learns them from the user's labels alone. So do
    the parts of an object that only the network's `own` probabilities show: later stages lose thin
    parts, which must not be learnt as background.
    """
    improved = planes.resize(improved, own.shape[:2])
    classes = improved.argmax(axis=-1)
    confidence = np.clip((improved.max(axis=-1) - _UNSURE) / (_SURE - _UNSURE), 0, 1)
    window = 2 * _MARGIN + 1
    is_boundary = ndimage.maximum_filter(classes, window) > ndimage.minimum_filter(classes, window)
    blobs = planes.label_blobs((own[..., 0] < 0.5) | (classes > 0), rim=0)
    is_attached = np.isin(blobs, blobs[classes > 0])
    confidence[is_boundary | (is_attached & (classes == 0))] = 0
    return confidence[..., None] * (classes[..., None] == np.arange(own.shape[-1]))


def measure_corrections(
    own: Iterable[np.ndarray], pseudo_labels: Iterable[np.ndarray]
) -> np.ndarray:
    """Returns how much of each slice's pseudo-labels is news to the network.

    Args:
        own: The network's probabilities.
        pseudo_labels: The soft labels that it is to learn.

    Returns:
        The area on which the network gives another class, over the objects' mean area on a slice.
    """
    corrected, areas = [], []
    for probabilities, soft_labels in zip(own, pseudo_labels, strict=True):
        found = probabilities.argmax(axis=-1)[..., None]
        corrected.append(soft_labels.sum() - np.take_along_axis(soft_labels, found, -1).sum())
        areas.append(max(np.count_nonzero(found), soft_labels[..., 1:].sum()))
    return np.array(corrected) / max(1.0, float(np.mean(areas)))


def weigh_corrections(corrections: np.ndarray) -> float:
    """Returns from 0 to 1 how much pseudo-labels are needed, from `measure_corrections`.

    Where the network agrees with them already, the steps are better spent on the user's labels.
    """
    return float(min(1, corrections.mean() / _MANY_CORRECTIONS))


def are_known(cases: Iterable[PreparedCase], training_j: float) -> bool:
    """Whether a network predicts every case's pseudo-labels already, and the user's labels well."""
    return training_j >= _WELL_MET and all(
        case.pseudo_labelled and case.pseudo_label_chance < _LITTLE_NEED * _CHANCE for case in cases
    )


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


def _find_doubted(pseudo_labels: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Returns, with one channel, the surroundings of strokes that contradict the pseudo-labels.

    A stroke stands for more than its own pixels, but only the network can tell for how much.
    """
    covered, found = known.sum(axis=-1), pseudo_labels.argmax(axis=-1)
    is_wrong = (covered > _STROKE) & (known.argmax(axis=-1) != found)
    if not is_wrong.any() or covered.mean() > 0.5:
        return np.zeros((*found.shape, 1), bool)
    depth = planes.distance_to(found == 0).max() if not found.all() else 0
    return planes.distance_to(is_wrong)[..., None] < max(_LEAST_DOUBTED, _DOUBTED * depth)


def _read_labels(case: PreparedCase, index: int) -> np.ndarray:
    """Returns the user's soft labels of one slice, at the resolution of the image."""
    warp = Warp((1, *case.image.shape[1:3]), np.eye(3), np.array([index, 0, 0]), keeps_slices=True)
    finer = np.divide(case.soft_labels.shape[:3], case.image.shape[:3])
    return warp.rescale(finer).read(case.soft_labels, extends=False)[0]


class _ByIndex(Mapping[int, np.ndarray]):
    """Some of a disk cache's slices as a mapping, which reads each only when it is asked for."""

    def __init__(self, slices: DiskCache, indices: Collection[int]) -> None:
        self._slices, self._indices = slices, indices

    def __getitem__(self, index: int) -> np.ndarray:
        return read_slice(self._slices, index)

    def __iter__(self) -> Iterator[int]:
        return iter(self._indices)

    def __len__(self) -> int:
        return len(self._indices)
