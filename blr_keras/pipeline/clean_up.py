"""The last stage of a prediction: it removes specks from the masks, and may fill holes.

It needs no TensorFlow, so the viewer can use it too.
 An object or a hole with a labelled voxel in it always stays as it is.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from blr_keras.data import Labels, Source
from blr_keras.data.disk_cache import DiskCache
from blr_keras.errors import InputError
from blr_keras.evaluation.objects.components import Components, Measure, Slab

CERTAIN = 255  # A probability of 1 in the confidences.
# As fractions of the median size of a class's labelled objects, or else of its sure ones.
_SMALL, _SMALL_IF_THIN = 0.03, 0.15
_SURE = 0.95  # An object is sure if any voxel has this probability.
_THIN_SLICES, _SURE_ON_AVERAGE = 2, 0.9  # A thin object needs this mean probability too.


@dataclasses.dataclass(frozen=True, eq=False)
class Cleaned:
    """Masks after the clean-up, and what it did.

    Attributes:
        masks: The class indices. They are the very ones that were given if nothing has changed.
        specks: Number of objects that were removed as specks.
        others: Number of further objects that were removed because they were not the largest.
        holes: Number of holes that were filled.
        reason: What made an object a speck.
    """

    masks: Any
    specks: int = 0
    others: int = 0
    holes: int = 0
    reason: str = ""

    def describe(self) -> str:
        """Says what has changed, or returns "" if nothing has."""
        parts = []
        if self.specks:
            parts.append(f"removed {_count(self.specks, 'speck')} ({self.reason})")
        if self.others:
            parts.append(f"removed {_count(self.others, 'object')} other than the largest")
        if self.holes:
            parts.append(f"filled {_count(self.holes, 'hole')}")
        return ", ".join(parts)


@dataclasses.dataclass(frozen=True)
class CleanUp:
    """How to clean masks up. The fields are flags. In a video, each frame is cleaned alone.

    Attributes:
        min_size: Objects of fewer voxels are removed. None removes small, uncertain ones.
        keep_largest: Whether to remove all but the largest object of each class.
        fill_holes: Whether to fill the background that objects enclose.
    """

    min_size: int | None = None
    keep_largest: bool = False
    fill_holes: bool = False

    def __post_init__(self) -> None:
        size = self.min_size
        if size is not None and not (isinstance(size, int | np.integer) and size >= 0):
            raise InputError(f"min_size must be a whole number of voxels from 0 up, not {size!r}.")

    def apply(
        self,
        masks: Iterable[np.ndarray],
        source: Source,
        axis: int,
        labels: Labels | None = None,
        confidences: DiskCache | None = None,
        are_instances: bool = False,
    ) -> Cleaned:
        """Cleans masks up, a few slices at a time.

        Args:
            masks: Class indices, as slices of `axis`. They are gone through several times.
            source: The input that was predicted.
            axis: The axis of those slices.
            labels: Any labels of the input, in the same classes and on the same axis.
            confidences: Like `masks`, the probability of each voxel's class, from 0 to `CERTAIN`.
                Without them, only `min_size` makes specks.
            are_instances: Whether the masks hold the numbers of objects that are all of one class.
        """
        by_frame, cleaned = source.geometry.time_axis == axis, Cleaned(masks)
        by_confidence = self.min_size is None and confidences is not None
        if self.min_size or by_confidence or self.keep_largest:
            measures = {"labelled": _count_labelled(labels)}
            if by_confidence and confidences is not None:
                measures["confidence"] = _sum_confidences(confidences)
            found = Components(masks, by_frame, measures=measures)
            if are_instances:
                found.values = np.ones_like(found.values)
            is_free, is_largest = found.sums["labelled"] == 0, _mark_largest(found, by_frame)
            if by_confidence:
                is_speck = is_free & ~is_largest & _mark_specks(found, ~is_free, by_frame)
                reason = "small and uncertain; --min_size=0 keeps all"
            else:
                is_speck = is_free & (found.voxels < (self.min_size or 0))
                reason = f"under {self.min_size} voxels"
            is_other = is_free & ~is_largest & ~is_speck & self.keep_largest
            masks = _replace(masks, found, is_speck | is_other)
            cleaned = Cleaned(masks, int(is_speck.sum()), int(is_other.sum()), reason=reason)
        return _fill_holes(cleaned, labels, by_frame) if self.fill_holes else cleaned


def _mark_specks(found: Components, is_labelled: np.ndarray, by_frame: bool) -> np.ndarray:
    """Returns whether each object is both far smaller than its class's usual one, and uncertain."""
    sure_voxels, total = found.sums["confidence"].T
    is_sure, usual_sizes = sure_voxels > 0, np.zeros(found.count)
    for index in np.unique(found.values):
        own = found.values == index
        usual = own & (is_labelled if is_labelled[own].any() else is_sure)
        if usual.any():
            usual_sizes[own] = np.median(found.voxels[usual])
    # A network that sees one slice at a time makes confident mistakes that the next slices lack.
    first, last = found.low[:, 0], found.high[:, 0]
    is_thin = (last - first < _THIN_SLICES) & (first > 0) & (last < found.shape[0] - 1)
    is_doubted = is_thin & (total < _SURE_ON_AVERAGE * found.voxels) & (not by_frame)
    is_speck = ~is_sure & (found.voxels < _SMALL * usual_sizes)
    return is_speck | (is_doubted & (found.voxels < _SMALL_IF_THIN * usual_sizes))


def _sum_confidences(confidences: DiskCache) -> Measure:
    """Measures each piece's number of sure voxels, and the sum of its probabilities."""

    def measure(slab: Slab) -> np.ndarray:
        inside = slab.own_pieces > 0
        pieces = slab.own_pieces[inside]
        values = confidences[slab.start : slab.start + len(inside)][inside] / CERTAIN
        return np.stack([slab.sum_by_piece(pieces, x) for x in (values > _SURE, values)], axis=1)

    return measure


def _count_labelled(labels: Labels | None) -> Measure:
    slices = labels.slices if labels else {}

    def measure(slab: Slab) -> np.ndarray:
        planes = enumerate(slab.own_pieces, slab.start)
        counts = (slab.sum_by_piece(x[slices[i] >= 0]) for i, x in planes if i in slices)
        return sum(counts, np.zeros(slab.count, np.int64))

    return measure


def _mark_largest(found: Components, by_frame: bool) -> np.ndarray:
    """Returns whether each object is the largest of its class, in a video on its own frame."""
    groups = found.values * found.shape[0] + by_frame * found.low[:, 0]
    by_size = np.argsort(-found.voxels, kind="stable")
    is_largest = np.zeros(found.count, bool)
    is_largest[by_size[np.unique(groups[by_size], return_index=True)[1]]] = True
    return is_largest


def _fill_holes(cleaned: Cleaned, labels: Labels | None, by_frame: bool) -> Cleaned:
    # Objects join at corners, so the background must not pass between voxels that meet there.
    measures = {"labelled": _count_labelled(labels)}
    found = Components(_Background(cleaned.masks), by_frame, connectivity=6, measures=measures)
    is_hole = ~found.touch_border() & (found.sums["labelled"] == 0)
    masks = _replace(cleaned.masks, found, is_hole)
    return dataclasses.replace(cleaned, masks=masks, holes=int(is_hole.sum()))


@dataclasses.dataclass(frozen=True)
class _Background:
    """Slices that are 1 where the masks are 0."""

    masks: Iterable[np.ndarray]

    def __iter__(self) -> Iterator[np.ndarray]:
        return ((mask == 0).view(np.uint8) for mask in self.masks)


def _replace(
    masks: Iterable[np.ndarray], found: Components, goes: np.ndarray
) -> Iterable[np.ndarray]:
    """Returns the masks with the components that go in the class that surrounds them."""
    if not goes.any():
        return masks
    goes = np.insert(goes, 0, False)
    pairs = zip(masks, found.numbered(), strict=True)
    return DiskCache((_absorb(mask, numbers, goes) for mask, numbers in pairs), dtype=None)


def _absorb(mask: np.ndarray, numbers: np.ndarray, goes: np.ndarray) -> np.ndarray:
    """On one slice, gives each component that goes the commonest class along its outline.

    Args:
        mask: The class indices.
        numbers: The components' numbers.
        goes: By number, whether a component goes.
    """
    is_gone = goes.take(numbers)
    rows, columns = np.nonzero(is_gone)
    if not len(rows):
        return mask
    gone, owners = np.unique(numbers[rows, columns], return_inverse=True)
    staying = np.pad(np.where(is_gone, np.int32(-1), mask), 1, constant_values=-1)
    around = np.stack([staying[rows + i, columns + j] for i, j in ((0, 1), (2, 1), (1, 0), (1, 2))])
    classes = int(mask.max()) + 1
    pairs, votes = np.unique((owners * classes + around)[around >= 0], return_counts=True)
    voters, choices = np.divmod(pairs[np.argsort(-votes, kind="stable")], classes)
    voters, winners = np.unique(voters, return_index=True)
    chosen = np.zeros(len(gone), mask.dtype)
    chosen[voters] = choices[winners]
    absorbed = mask.copy()
    absorbed[rows, columns] = chosen[owners]
    return absorbed


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
