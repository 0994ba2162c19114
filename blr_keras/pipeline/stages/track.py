"""The tracking stage: the labelled objects are followed from slice to slice, as wholes.

Propagation follows pixels, and stops where their appearance changes. Here an object may move,
turn and grow, as long as it stays near to where it was. That tells look-alike objects apart, and
shows a blob to be false if no labelled object ever leads to it.

It only vetoes, and only as far as tracking finds each labelled slice's objects from the others.
So it leaves a class alone whose objects come and go, such as cells in a stack.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator

import numpy as np

from blr_keras.data import Labels
from blr_keras.data.disk_cache import DiskCache
from blr_keras.imaging import planes
from blr_keras.pipeline.motion import Motion
from blr_keras.pipeline.prepared_input import PreparedInput
from blr_keras.pipeline.slices import Stream
from blr_keras.pipeline.stages import Context, Stage
from blr_keras.pipeline.stages.propagate import soften

# How far an object may drift from the flow in one step: of a slice's side, and at least in pixels.
_DRIFT, _LEAST_DRIFT = 0.018, 2.0
_NO_TRACK = 0.002  # Where less than this arrives, every object is as likely.
# The network's errors repeat from slice to slice, so appearance counts only to this power.
_APPEARANCE_POWER, _LEAST_APPEARANCE = 0.15, 0.05
# Parts whose rims touch are one blob. A track spreads over a blob with the narrow rim, in drifts.
# One with the wide rim is spared as a whole, such as an object on both sides of a pole.
_TRACKING_RIM, _SPARED_RIM = 0.4, 2
_COVERED = 0.05  # A blob is reached once tracks cover this fraction of it.
_FADING = 0.8  # In each step, of a track that has split off from its object's main blobs.
# An object has as many main blobs as its last label had with this fraction of it, or at least one.
_MAIN_PART = 0.02
_PLAUSIBLE = 0.03  # An object keeps its whole probability where it has this fraction of the tracks.
# A veto multiplies a class's probability by at least this many times the fraction of its labels
# that the veto would have cost, and at least by `_STRONGEST_VETO`.
_CAUTION, _STRONGEST_VETO = 10, 0.005
# Where tracks reach less than this fraction of a class, they have lost it, as at an occlusion.
_LOST, _WHOLLY_LOST = 0.5, 0.1


def build(context: Context) -> Stage | None:
    """Returns the stage, if there are labels to track from slice to slice."""
    return Track(context.labels) if context.labels and context.propagates else None


@dataclasses.dataclass(frozen=True)
class Track:
    """Lowers each object's probability where no track from its labels leads."""

    labels: Labels

    def __call__(self, probabilities: Stream, prepared: PreparedInput[Stream]) -> Stream:
        motion, found = prepared.motion, probabilities.cached().stored()
        drift = max(_LEAST_DRIFT, _DRIFT * math.sqrt(math.prod(motion.plane)))
        from_later = DiskCache(
            self._sweep(reversed(found), motion, drift, backwards=True), np.float16
        )
        parts = zip(found, self._sweep(found, motion, drift), reversed(from_later), strict=True)
        support = DiskCache((_join(*each, drift) for each in parts), np.float16)
        floors = self._validate(support)
        return Stream.of(
            DiskCache(_veto(*each, floors) for each in zip(found, support, strict=True))
        )

    def _sweep(
        self, slices: Iterable[np.ndarray], motion: Motion, drift: float, backwards: bool = False
    ) -> Iterator[np.ndarray]:
        """Yields the tracks that arrive at each slice from the labels before it.

        The first channel is whether each pixel's blob is reached. The others are each object's
        fraction of the tracks.
        """
        tracks, counts = np.zeros(0), np.ones(len(self.labels.label_map.ids) - 1, int)
        for found, (index, link) in zip(slices, motion.sweep(backwards), strict=True):
            objects = found[..., 1:]
            is_linked = link and link.confidence.any()  # Not across a cut.
            arrived = planes.blur(link.warp(tracks), drift) if link and is_linked else 0 * objects
            mass = planes.channel_sum(objects)
            blobs = planes.label_blobs(mass[..., 0] > 0.5, round(_TRACKING_RIM * drift))
            cover = _sum_by_blob(mass * planes.channel_sum(arrived), blobs)
            cover /= _sum_by_blob(mass, blobs) + 1e-6
            reached = cover > _COVERED
            fractions = _normalize(arrived + _NO_TRACK)
            yield np.concatenate([reached, fractions], axis=-1)
            appearance = (_normalize(objects) + _LEAST_APPEARANCE) ** _APPEARANCE_POWER
            tracks = _normalize(fractions * appearance) * mass
            if index in self.labels.slices:
                drawn = soften(self.labels, index, motion.plane)
                # A scribble stands for the whole blob that it lies in.
                is_touched = _sum_by_blob(planes.channel_sum(drawn[..., 1:]), blobs) > 0
                unlabelled = 1 - planes.channel_sum(drawn)
                tracks = drawn[..., 1:] + unlabelled * (reached | is_touched) * tracks
                counts = _count_main_blobs(drawn[..., 1:], blobs)
            else:
                is_main = np.isin(blobs, _find_main_blobs(arrived * mass, blobs, counts))
                tracks *= reached * np.where(is_main[..., None], 1, _FADING * cover)

    def _validate(self, support: DiskCache) -> np.ndarray:
        """Returns the least factor by which a veto may multiply each object's probability."""
        vetoed, area = np.zeros((2, support.shape[-1] - 1))
        for index in self.labels.slices:
            drawn = soften(self.labels, index, support.shape[1:3])[..., 1:]
            reached, plausible = _split(support[index : index + 1][0])
            drawn = drawn * (_measure_reached(drawn, reached) > _WHOLLY_LOST)
            vetoed += (drawn * (1 - reached * plausible)).sum(axis=(0, 1))
            area += drawn.sum(axis=(0, 1))
        missed = np.divide(vetoed, area, out=np.ones_like(area), where=area > 0)
        return np.clip(_CAUTION * missed, _STRONGEST_VETO, 1).astype(np.float32)


def _join(found: np.ndarray, ahead: np.ndarray, back: np.ndarray, drift: float) -> np.ndarray:
    """Returns from the tracks of both directions how far each blob and each object is supported."""
    blobs = planes.label_blobs(found[..., 0] < 0.5, round(_SPARED_RIM * drift))
    reached = (_sum_by_blob(ahead[..., :1] + back[..., :1], blobs) > 0) | (blobs[..., None] == 0)
    fractions = _normalize(ahead[..., 1:] * back[..., 1:])
    # Where two objects touch, both are plausible, and the network draws the line between them.
    nearby = _normalize(planes.blur(fractions * (1 - found[..., :1]), 1.3 * drift))
    return np.concatenate([reached, np.minimum(1, nearby / _PLAUSIBLE) ** 2], axis=-1)


def _veto(found: np.ndarray, support: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Moves probability from implausible objects to others, and from false blobs to background."""
    objects, (reached, plausible) = found[..., 1:], _split(support)
    is_lost = _measure_reached(objects, reached) < _LOST
    floors = np.where(is_lost, np.float32(1), floors)
    fractions = _normalize(objects * np.maximum(plausible, floors**2))
    objects = planes.channel_sum(objects) * fractions * np.maximum(reached, floors)
    return np.concatenate([1 - planes.channel_sum(objects), objects], axis=-1).clip(min=0)


def _split(support: np.ndarray) -> list[np.ndarray]:
    return np.split(support.astype(np.float32), [1], axis=-1)


def _measure_reached(objects: np.ndarray, reached: np.ndarray) -> np.ndarray:
    """Returns the fraction of each object's area that is reached."""
    return np.einsum("hwk,hw->k", objects, reached[..., 0]) / (np.einsum("hwk->k", objects) + 1e-6)


def _sum_by_blob(values: np.ndarray, blobs: np.ndarray) -> np.ndarray:
    """Gives each pixel the sum of a one-channel image over its blob, or 0 outside the blobs."""
    sums = np.bincount(blobs.ravel(), values.ravel()).astype(np.float32)
    sums[0] = 0
    return sums[blobs][..., None]


def _sum_objects_by_blob(objects: np.ndarray, blobs: np.ndarray) -> np.ndarray:
    """Returns `(objects, blobs)`, in which blob 0 is all that lies outside the others."""
    return np.array([np.bincount(blobs.ravel(), x.ravel()) for x in np.moveaxis(objects, -1, 0)])


def _count_main_blobs(drawn: np.ndarray, blobs: np.ndarray) -> np.ndarray:
    """Returns in how many parts each object was labelled, as when it stands behind a tree."""
    sums = _sum_objects_by_blob(drawn, blobs)
    return (sums[:, 1:] > _MAIN_PART * sums.sum(axis=1, keepdims=True)).sum(axis=1).clip(min=1)


def _find_main_blobs(tracks: np.ndarray, blobs: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Returns the numbers of the `counts` blobs that hold most of each object's tracks."""
    ranked = np.argsort(-_sum_objects_by_blob(tracks, blobs), kind="stable")
    return ranked[np.arange(ranked.shape[1]) < counts[:, None]]


def _normalize(weights: np.ndarray) -> np.ndarray:
    weights = weights + 1e-12
    return weights / planes.channel_sum(weights)
