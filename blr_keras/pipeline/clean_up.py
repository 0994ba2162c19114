"""The last stage of a prediction: it removes specks from the masks, and may fill holes.

It takes masks rather than probabilities, and needs no TensorFlow, so the viewer can use it
too. An object or a hole with a labelled voxel in it always stays as it is.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from blr_keras.data import LabelMap, Labels, Source, units
from blr_keras.data.disk_cache import DiskCache
from blr_keras.errors import InputError
from blr_keras.evaluation.objects.components import Components, Measure, Slab

_OUTLIERS = 20  # One labelled object in this many may be a slip of the brush, and is passed over.
# A speck is at most this fraction of the smallest labelled object. With few of those, unseen ones
# may well be far smaller, so the fraction starts near 0, and is at half with this many objects.
_MOST_FRACTION, _HALFWAY_COUNT = 0.75, 12


@dataclasses.dataclass(frozen=True)
class SpeckLimit:
    """What the labelled objects of one class say about its specks.

    Attributes:
        size: A speck is smaller than this.
        fraction: All specks together are at most this fraction of the class, so that a thin
            structure which the prediction has broken into many parts stays.
    """

    size: float = 0
    fraction: float = 0

    @classmethod
    def from_objects(cls, sizes: np.ndarray, count: int) -> Self:
        """Takes the sizes of the labelled objects, of which `count` are known to be distinct."""
        if not len(sizes):
            return cls()
        fraction = _MOST_FRACTION * count**2 / (count**2 + _HALFWAY_COUNT**2)
        return cls(fraction * float(np.sort(sizes)[len(sizes) // _OUTLIERS]), fraction)


@dataclasses.dataclass(frozen=True, eq=False)
class Cleaned:
    """Masks after the clean-up, and what it did.

    Attributes:
        masks: The class indices. They are the very ones that were given if nothing has changed.
        specks: How many objects were too small.
        limits: By class index, the voxels under which they were.
        others: How many further objects went because they were not the largest.
        holes: How many holes were filled.
    """

    masks: Any
    specks: int = 0
    limits: Mapping[int, int] = dataclasses.field(default_factory=dict)
    others: int = 0
    holes: int = 0

    def describe(self, label_map: LabelMap) -> str:
        """Says what has changed, or returns "" if nothing has."""
        parts = []
        if self.specks:
            ids = {label_map.ids[index]: size for index, size in self.limits.items()}
            sizes = [f"{size:,} voxels for class {id_}" for id_, size in ids.items()]
            if len(set(ids.values())) == 1:
                sizes = [f"{max(ids.values()):,} voxels"]
            parts.append(
                f"removed {_count(self.specks, 'speck')} (under {', '.join(sizes)}; --min_size=0 "
                "keeps all)"
            )
        if self.others:
            parts.append(f"removed {_count(self.others, 'object')} other than the largest")
        if self.holes:
            parts.append(f"filled {_count(self.holes, 'hole')}")
        return ", ".join(parts)


@dataclasses.dataclass(frozen=True)
class CleanUp:
    """How to clean masks up. The fields are flags. In a film, they apply to each frame by itself.

    Attributes:
        min_size: Objects of fewer voxels are removed. None takes a size from the labels.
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
        learnt: Mapping[str, Any] | None = None,
    ) -> Cleaned:
        """Cleans masks up, a few slices at a time.

        Args:
            masks: Class indices, as slices of `axis`. They are gone through several times.
            source: Their input.
            axis: The axis of those slices.
            labels: Any that the input has, in the same classes and on the same axis.
            learnt: What `learn_sizes` found in the training labels. It serves if there are none.
        """
        film = source.geometry.time_axis == axis
        cleaned = Cleaned(masks)
        has_default = self.min_size is None and (labels or learnt)
        if self.min_size or has_default or self.keep_largest:
            found = Components(masks, film, measures={"labelled": _count_labelled(labels)})
            is_free = found.sums["labelled"] == 0
            is_largest = _mark_largest(found, film)
            if self.min_size is not None:
                is_speck = is_free & (found.voxels < self.min_size)
                sizes = dict.fromkeys(found.values.tolist(), float(self.min_size))
            else:
                limits = _limit_by(found, ~is_free, film) if labels else _recall(learnt, source)
                is_speck, sizes = _mark_specks(found, is_free & ~is_largest, limits)
            is_other = is_free & ~is_largest & ~is_speck & self.keep_largest
            cleaned = Cleaned(
                _replace(masks, found, is_speck | is_other),
                specks=int(is_speck.sum()),
                limits={k: math.ceil(sizes[k]) for k in np.unique(found.values[is_speck]).tolist()},
                others=int(is_other.sum()),
            )
        return _fill_holes(cleaned, labels, film) if self.fill_holes else cleaned


def learn_sizes(inputs: Sequence[tuple[Source, Labels]]) -> dict[str, Any]:
    """Returns the limits for inputs without labels, as the JSON that a model stores.

    Labels show only a part of most objects, so these are lower than an input's own labels give.
    """
    inputs = [(source, labels) for source, labels in inputs if labels.slices]
    in_mm3 = all(_measure_voxel(source) for source, _ in inputs)
    sizes: dict[int, list[np.ndarray]] = {}
    counts: dict[int, int] = {}
    for source, labels in inputs:
        film = source.geometry.time_axis == labels.axis
        found = Components(_stack_labels(labels), film)
        scale = _measure_voxel(source) if in_mm3 else 1
        for index in np.unique(found.values).tolist():
            own = found.values == index
            sizes.setdefault(index, []).append(found.voxels[own] * scale)
            counts[index] = max(counts.get(index, 0), _count_distinct(found, own, film))
    limits = {k: SpeckLimit.from_objects(np.concatenate(sizes[k]), counts[k]) for k in sizes}
    by_class = {str(index): dataclasses.asdict(limit) for index, limit in limits.items()}
    return {"in_mm3": in_mm3, "classes": by_class}


def _recall(learnt: Mapping[str, Any] | None, source: Source) -> dict[int, SpeckLimit]:
    """Returns what `learn_sizes` found, in an input's voxels. Without their size, nothing."""
    scale = learnt and (_measure_voxel(source) if learnt["in_mm3"] else 1)
    if not (learnt and scale):
        return {}
    limits = learnt["classes"].items()
    return {int(k): SpeckLimit(limit["size"] / scale, limit["fraction"]) for k, limit in limits}


def _measure_voxel(source: Source) -> float:
    """Returns the volume of a voxel in mm³, or 0 if that is not known."""
    if not (source.geometry.spacing and units.are_convertible(source.geometry.unit, "mm")):
        return 0
    return math.prod(units.convert(source.geometry.spacing, source.geometry.unit, "mm"))


def _stack_labels(labels: Labels) -> Iterator[np.ndarray]:
    """Yields the labelled slices as masks, with a blank one for each gap between them."""
    for index in sorted(labels.slices):
        mask = labels.slices[index].clip(min=0)
        yield mask
        if index + 1 not in labels.slices:
            yield np.zeros_like(mask)


def _count_labelled(labels: Labels | None) -> Measure:
    slices = labels.slices if labels else {}

    def measure(slab: Slab) -> np.ndarray:
        planes = enumerate(slab.own_pieces, slab.start)
        counts = (slab.sum_by_piece(x[slices[i] >= 0]) for i, x in planes if i in slices)
        return sum(counts, np.zeros(slab.count, np.int64))

    return measure


def _limit_by(found: Components, is_labelled: np.ndarray, film: bool) -> dict[int, SpeckLimit]:
    """Returns each class's limit, from the whole size of the objects that the labels touch.

    So a stroke, or a slice that grazes an object, counts for all that was predicted of it.
    """
    limits = {}
    for index in np.unique(found.values[is_labelled]).tolist():
        own = is_labelled & (found.values == index)
        limits[index] = SpeckLimit.from_objects(
            found.voxels[own], _count_distinct(found, own, film)
        )
    return limits


def _count_distinct(found: Components, chosen: np.ndarray, film: bool) -> int:
    """Counts some objects. A film shows the same ones again, so only its fullest frame counts."""
    return int(np.bincount(found.low[chosen, 0]).max() if film else chosen.sum())


def _mark_largest(found: Components, film: bool) -> np.ndarray:
    """Returns whether each object is the largest of its class, in a film on its own frame."""
    groups = found.values * found.shape[0] + film * found.low[:, 0]
    by_size = np.argsort(-found.voxels, kind="stable")
    is_largest = np.zeros(found.count, bool)
    is_largest[by_size[np.unique(groups[by_size], return_index=True)[1]]] = True
    return is_largest


def _mark_specks(
    found: Components, may_go: np.ndarray, limits: Mapping[int, SpeckLimit]
) -> tuple[np.ndarray, dict[int, float]]:
    """Returns whether each object is a speck, and for each class the size that they are under."""
    is_speck, sizes = np.zeros(found.count, bool), {}
    for index, limit in limits.items():
        own = found.values == index
        ascending = np.sort(found.voxels[own & may_go])
        too_many = ascending.cumsum() > limit.fraction * found.voxels[own].sum()
        sizes[index] = float(ascending[too_many].astype(float).min(initial=limit.size))
        is_speck |= own & may_go & (found.voxels < sizes[index])
    return is_speck, sizes


def _fill_holes(cleaned: Cleaned, labels: Labels | None, film: bool) -> Cleaned:
    # Objects join at corners, so the background must not pass between voxels that meet there.
    measures = {"labelled": _count_labelled(labels)}
    found = Components(_Background(cleaned.masks), film, connectivity=6, measures=measures)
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
