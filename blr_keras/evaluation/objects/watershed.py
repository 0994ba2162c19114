"""Separates objects that touch, by a watershed of their distance transform.

The volume is flooded block by block, from every peak. The basins are then merged across blocks
wherever the pass between two is nearly as high as the lower peak. A basin that a block's face has
cut peaks at that face, so it always merges with its other part, and no seam is left.
"""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from scipy import ndimage
from skimage import morphology, segmentation

from blr_keras.data.disk_cache import DiskCache

Box = tuple[slice, ...]

_BLOCK = 64, 256, 256
_SMOOTHING = 1.5  # In the smallest side of a voxel.
_FARTHEST = 64  # Slices beyond this many do not count in a distance.
_MERGING_RATIO = 0.87  # Of a pass's height to the lower peak's.
_SLIVER = 0.02  # An object under this fraction of the usual size joins a neighbour.
_SHARED = 0.25  # A basin that fills this fraction of a drawn outline belongs to that object.
_FEWEST_PAIRS, _KEPT = 5, 0.9  # Ids are kept from slice to slice if so many outlines show that.


def split(
    masks: Iterable[np.ndarray], sizes: Sequence[float] = (1, 1, 1), by_frame: bool = False
) -> DiskCache:
    """Returns the numbers of the objects in slices that are 0 on the background.

    Args:
        masks: The slices.
        sizes: A voxel's size along the slices' axis, and along their rows and columns.
        by_frame: Whether the slices are a time series. An object then keeps its number by overlap.
    """
    return separate(((x > 0, x > 0, np.zeros(x.shape)) for x in masks), sizes, by_frame)


def separate(
    slices: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]],
    sizes: Sequence[float] = (1, 1, 1),
    by_frame: bool = False,
    drawn: Mapping[int, np.ndarray] | None = None,
) -> DiskCache:
    """Returns slices of object numbers from 1, as uint16 if they fit and else as uint32.

    Args:
        slices: For each slice: which pixels belong to any object; which of those lie well inside
            one; and how deep each lies in its object, from 0 to 1, as far as that is known.
        sizes, by_frame: As for `split`.
        drawn: By slice, ids from 1 of outlines that the user drew. Each stays whole, and apart.
    """
    sizes, drawn = np.divide(sizes, min(sizes[1:])).tolist(), drawn or {}
    planes = DiskCache(_measure_distances(*each, sizes[1:]) for each in slices)
    block = (1, *np.multiply(_BLOCK[1:], 8)) if by_frame else _BLOCK
    basins = _Basins(planes.shape[:3], tuple(map(min, block, planes.shape)), drawn)
    for box in basins.boxes():
        basins.flood(box, *_measure_heights(planes, box, sizes, by_frame), by_frame)
    numbers = basins.merge(ids_are_kept=not by_frame and _are_kept(drawn))
    numbered = (numbers[each] for each in basins.read())
    if by_frame:
        tracker = Tracker()
        linked = DiskCache((tracker.follow([each])[:][0] for each in numbered), np.uint32, True)
        return DiskCache(linked, _choose_type(tracker.count))
    return DiskCache(numbered, _choose_type(numbers.max()))


class Tracker:
    """Gives each object of a time series the number of the one that it overlaps most before it.

    Attributes:
        count: The highest number so far.
    """

    def __init__(self) -> None:
        self.count = 0
        self._before: DiskCache | None = None

    def follow(self, slices: Iterable[np.ndarray]) -> DiskCache:
        """Renumbers the next time's slices, as uint32. They are gone through twice."""
        overlaps, present = collections.Counter[tuple[int, int]](), set[int]()
        for index, now in enumerate(slices):
            present.update(np.unique(now[now > 0]).tolist())
            if self._before is not None:
                overlaps.update(_count_overlaps(now, self._before[index : index + 1][0]))
        numbers, taken = np.zeros(max(present, default=0) + 1, np.uint32), set()
        for (own, earlier), _ in overlaps.most_common():
            if not numbers[own] and earlier not in taken:
                numbers[own] = earlier
                taken.add(earlier)
        new = [own for own in sorted(present) if not numbers[own]]
        numbers[new] = self.count + 1 + np.arange(len(new))
        self.count += len(new)
        self._before = DiskCache((numbers[each] for each in slices), np.uint32, pack_all=True)
        return self._before


def _measure_distances(
    is_object: np.ndarray, is_inner: np.ndarray, depths: np.ndarray, sizes: Sequence[float]
) -> np.ndarray:
    """Returns two channels: the distance within a slice, and the depth, or -1 outside objects."""
    if is_inner.all():
        distances = np.full(is_inner.shape, max(is_inner.shape))
    else:
        distances = ndimage.distance_transform_edt(is_inner, sizes)
    return np.stack([distances, np.where(is_object, depths, -1)], axis=-1)


def _measure_heights(
    planes: DiskCache, box: Box, sizes: Sequence[float], by_frame: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Returns a box's smoothed distance transform plus depth, and which voxels are in objects."""
    sigmas = [0 if by_frame else _SMOOTHING / sizes[0], *(_SMOOTHING / x for x in sizes[1:])]
    radii = [math.ceil(3 * sigma) for sigma in sigmas]
    wide = tuple(slice(max(0, x.start - r), x.stop + r) for x, r in zip(box, radii, strict=True))
    values = planes[wide]
    squares = np.square(values[..., 0])
    reach = 0 if by_frame else min(_FARTHEST, int(values[..., 0].max() / sizes[0]))
    start = wide[0].start
    for index in range(max(0, start - reach), min(len(planes), start + len(values) + reach)):
        # A voxel's distance in space is the least, over all slices, to their own nearest edge.
        near = slice(max(0, index - reach - start), index + reach + 1 - start)
        gaps = sizes[0] * (np.arange(len(values), dtype=np.float32)[near] + start - index)
        other = np.square(planes[index : index + 1, wide[1], wide[2]][..., 0])
        np.minimum(squares[near], other + np.square(gaps)[:, None, None], out=squares[near])
    heights = np.sqrt(squares) + values[..., 1].clip(min=0)
    heights = ndimage.gaussian_filter(heights, sigmas, radius=radii, mode="nearest")
    own = tuple(slice(x.start - y.start, x.stop - y.start) for x, y in zip(box, wide, strict=True))
    return heights[own], values[..., 1][own] > -0.5


@dataclasses.dataclass
class _Basins:
    """The basins of a volume, numbered from 1, and the passes between them.

    Each drawn outline is numbered as one more basin, which has only the voxels of that outline.

    Attributes:
        shape: The volume's size.
        block: The size of the blocks in which it is flooded.
        drawn: As for `separate`.
    """

    shape: tuple[int, ...]
    block: tuple[int, ...]
    drawn: Mapping[int, np.ndarray]

    def __post_init__(self) -> None:
        self._stored = DiskCache((), np.uint32, pack_all=True)
        self._outlines = [(i, x) for i, ids in self.drawn.items() for x in np.unique(ids[ids > 0])]
        self._count = len(self._outlines)
        self._peaks: list[np.ndarray] = [np.zeros(1 + self._count)]
        self._voxels = self._peaks.copy()
        self._passes = [np.zeros((0, 3))]
        self._faces: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}
        self._overlaps = collections.Counter[tuple[int, int]]()
        self._starts: dict[tuple[int, ...], int] = {}

    def boxes(self) -> Iterator[Box]:
        """Yields the blocks, in the order of the volume's voxels."""
        pairs = zip(self.shape, self.block, strict=True)
        spans = ([slice(i, min(i + step, n)) for i in range(0, n, step)] for n, step in pairs)
        return itertools.product(*spans)

    def flood(self, box: Box, heights: np.ndarray, is_object: np.ndarray, by_frame: bool) -> None:
        """Finds the basins of the next of the `boxes`."""
        corner, inside = tuple(x.start for x in box), np.where(is_object, heights, -1)
        is_peak = morphology.local_maxima(np.pad(inside, 1, constant_values=-1))
        peaks, count = ndimage.label(is_peak[1:-1, 1:-1, 1:-1] & is_object, np.ones((3, 3, 3)))
        own = segmentation.watershed(-heights, peaks, connectivity=3, mask=is_object)
        self._peaks.append(np.zeros(count))
        self._peaks[-1][peaks[peaks > 0] - 1] = heights[peaks > 0]
        self._voxels.append(np.bincount(own.ravel(), minlength=1 + count)[1:])
        basins = np.where(own > 0, own + self._count, 0)
        self._count += count
        for axis in range(by_frame, 3):
            lines = np.moveaxis(basins, axis, 0), np.moveaxis(heights, axis, 0)
            self._add_passes([x[:-1] for x in lines], [x[1:] for x in lines])
            if face := self._faces.pop((axis, *corner), None):
                self._add_passes(face, [x[0] for x in lines])
            if box[axis].stop < self.shape[axis]:
                beyond = (*corner[:axis], box[axis].stop, *corner[axis + 1 :])
                self._faces[axis, *beyond] = lines[0][-1].copy(), lines[1][-1].copy()
        self._starts[corner] = len(self._stored)
        for index, plane in enumerate(basins, corner[0]):
            if index in self.drawn:
                outlines = self._number_outlines(index, box)
                self._overlaps.update(_count_overlaps(outlines, plane))
                plane = np.where(outlines > 0, outlines, plane)
            missing = np.subtract(self.block[1:], plane.shape)
            self._stored.extend([np.pad(plane, [(0, each) for each in missing])])

    def merge(self, ids_are_kept: bool) -> np.ndarray:
        """Returns for each basin the number of its object, from 1."""
        groups = _Groups(np.concatenate(self._peaks), np.concatenate(self._voxels))
        for basin, (index, id_) in enumerate(self._outlines, 1):
            groups.drawn[basin] = {0 if ids_are_kept else index: id_}
        areas, claimed = collections.Counter[int](), set()
        for (outline, _), count in self._overlaps.items():
            areas[outline] += count
        for (outline, basin), count in self._overlaps.most_common():
            is_its_own = outline not in claimed or count >= _SHARED * areas[outline]
            if is_its_own and groups.join(outline, basin):
                claimed.add(outline)
        table = np.concatenate(self._passes)
        passes = [(int(a), int(b), h) for a, b, h in table[np.argsort(-table[:, 2])].tolist()]
        for *pair, height in passes:
            if height >= _MERGING_RATIO * min(groups.peaks[groups.find(x)] for x in pair):
                groups.join(*pair)
        least = _SLIVER * groups.measure_usual_size()
        for *pair, _ in passes:
            if min(groups.voxels[groups.find(x)] for x in pair) < least:
                groups.join(*pair)
        roots = [groups.find(basin) for basin in range(1 + self._count)]
        return np.unique(roots, return_inverse=True)[1]

    def read(self) -> Iterator[np.ndarray]:
        """Yields each slice's basins."""
        for span, group in itertools.groupby(self.boxes(), lambda box: box[0]):
            layer = list(group)
            for offset in range(span.stop - span.start):
                plane = np.empty(self.shape[1:], np.uint32)
                for box in layer:
                    place = self._starts[tuple(x.start for x in box)] + offset
                    rows, columns = plane[box[1:]].shape
                    plane[box[1:]] = self._stored[place : place + 1, :rows, :columns][0]
                yield plane

    def _add_passes(self, before: Sequence[np.ndarray], after: Sequence[np.ndarray]) -> None:
        """Keeps the highest pass between any two basins. Each side is basins and heights."""
        meet = (before[0] != after[0]) & (before[0] > 0) & (after[0] > 0)
        heights = np.minimum(before[1][meet], after[1][meet])
        passes = np.stack([before[0][meet], after[0][meet], heights], axis=1)[np.argsort(-heights)]
        self._passes.append(passes[np.unique(passes[:, :2], axis=0, return_index=True)[1]])

    def _number_outlines(self, index: int, box: Box) -> np.ndarray:
        """Returns a box of a drawn slice, with each outline's number as a basin."""
        own = [(id_, basin) for basin, (i, id_) in enumerate(self._outlines, 1) if i == index]
        ids, basins = np.array([(0, 0), *own]).T
        return basins[ids.searchsorted(self.drawn[index][box[1:]].clip(min=0))]


class _Groups:
    """Disjoint sets of basins. What is known of a set is stored at its root.

    Attributes:
        peaks: The greatest height of each set.
        voxels: The number of voxels of each set.
        drawn: The drawn outlines in a set, as an id for each slice.
    """

    def __init__(self, peaks: np.ndarray, voxels: np.ndarray) -> None:
        self.peaks, self.voxels = peaks.tolist(), voxels.tolist()
        self.drawn: dict[int, dict[int, int]] = {}
        self._parents = list(range(len(peaks)))

    def find(self, basin: int) -> int:
        """Returns the root of a basin's set."""
        while (parent := self._parents[basin]) != basin:
            self._parents[basin] = basin = self._parents[parent]
        return basin

    def join(self, first: int, second: int) -> bool:
        """Joins two basins' sets, unless the user drew them apart. Returns whether they are one."""
        root, other = sorted(map(self.find, (first, second)))
        ours, theirs = self.drawn.get(root, {}), self.drawn.get(other, {})
        if root != other and all(ours.get(key, id_) == id_ for key, id_ in theirs.items()):
            self._parents[other] = root
            self.peaks[root] = max(self.peaks[root], self.peaks[other])
            self.voxels[root], self.voxels[other] = self.voxels[root] + self.voxels[other], 0
            if theirs:
                self.drawn[root] = ours | theirs
        return self.find(other) == root

    def measure_usual_size(self) -> float:
        """Returns the size of the set that the median voxel is in."""
        ascending = np.sort(self.voxels)
        return ascending[ascending.cumsum().searchsorted(ascending.sum() / 2)]


def _are_kept(drawn: Mapping[int, np.ndarray]) -> bool:
    """Whether an object has the same id on neighbouring slices."""
    agree = []
    for index in (each for each in drawn if each + 1 in drawn):
        best: dict[int, int] = {}
        for (own, other), _ in _count_overlaps(drawn[index], drawn[index + 1]).most_common():
            best.setdefault(own, other)
        agree += [own == other for own, other in best.items()]
    return len(agree) >= _FEWEST_PAIRS and bool(np.mean(agree) >= _KEPT)


def _count_overlaps(first: np.ndarray, second: np.ndarray) -> collections.Counter[tuple[int, int]]:
    """Counts the pixels of each pair of numbers above 0."""
    both = (first > 0) & (second > 0)
    keys = first[both].astype(np.int64) << 32 | second[both].astype(np.int64)
    pairs = zip(*(x.tolist() for x in np.unique(keys, return_counts=True)), strict=True)
    return collections.Counter({divmod(key, 2**32): count for key, count in pairs})


def _choose_type(highest: int) -> type:
    return np.uint16 if highest < 2**16 else np.uint32
