"""Finds the connected objects in masks that come slice by slice.

A few slices at a time, a slab, are labelled by `cc3d`. What it finds in one slab is a *piece*.
Each slab starts with the last slice of the one before, which shows the pieces that are one object.
"""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Literal

import cc3d
import numpy as np

_SLAB_VOXELS = 2**20  # Larger slabs are slower: they leave the cache.
_FAR = 2**31  # Beyond any index.


@dataclasses.dataclass(frozen=True)
class Slab:
    """Consecutive slices, with their pieces.

    Attributes:
        start: The index of its first own slice.
        values: The slice before its own ones, and then those, all with a margin of one zero.
        pieces: Like `values`, the pieces numbered from 1.
        count: The number of pieces.
    """

    start: int
    values: np.ndarray
    pieces: np.ndarray
    count: int

    @property
    def own_pieces(self) -> np.ndarray:
        """`pieces` without the slice before, and without the margin."""
        return self.pieces[1:, 1:-1, 1:-1]

    def sum_by_piece(self, pieces: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Returns for each piece the sum of its `weights`, or how often it is in `pieces`."""
        return np.bincount(pieces, weights, self.count + 1)[1:]


Measure = Callable[[Slab], np.ndarray]


class Components:
    """The objects of a volume: connected voxels with the same value other than 0.

    They are numbered from 1 in the order of their first voxels. Each attribute has a row an object.

    Args:
        slices: Integers from 0 up. `numbered` goes through them again.
        by_slice: Whether objects end at each slice, as on the frames of a video.
        connectivity: 26 joins voxels that share a corner, and 6 only those that share a face.
        measures: By name, functions that give a number, or a row of them, for each piece of a slab.
        by_value: Whether voxels of one value are one object even if they do not touch. The objects
            are then in the order of their values.

    Attributes:
        values: The value of an object's voxels.
        voxels: The number of an object's voxels.
        centroids: The mean of an object's indices.
        low, high: The least and the greatest of an object's indices.
        sums: By name, the sum of each of the `measures` over its pieces.
    """

    def __init__(
        self,
        slices: Iterable[np.ndarray],
        by_slice: bool = False,
        connectivity: Literal[6, 26] = 26,
        measures: Mapping[str, Measure] | None = None,
        by_value: bool = False,
    ) -> None:
        self._slices, self._by_slice, self._connectivity = slices, by_slice, connectivity
        measures = measures or {}
        columns: dict[str, list[np.ndarray]] = collections.defaultdict(list)
        links, total = [np.zeros((2, 0), np.int64)], 0
        before = None
        for slab in self._label_slabs():
            for name, column in _describe_pieces(slab).items():
                columns[name].append(column)
            for name, measure in measures.items():
                columns[name].append(measure(slab))
            if before and not by_slice:
                links.append(_link(before, slab) + np.array([[total - before.count], [total]]))
            before, total = slab, total + slab.count
        assert before is not None, "A volume has at least one slice."
        _, height, width = before.own_pieces.shape
        self.shape = (before.start + len(before.own_pieces), height, width)
        self._object_of_piece = _join(np.concatenate(links, axis=1), total)
        self.count = int(self._object_of_piece.max(initial=-1)) + 1

        def merge(name: str, how: np.ufunc = np.add, initial: int = 0) -> np.ndarray:
            by_piece = np.concatenate(columns[name])
            merged = np.full((self.count, *by_piece.shape[1:]), initial, by_piece.dtype)
            how.at(merged, self._object_of_piece, by_piece)
            return merged

        if by_value:
            frames = merge("low 0", np.minimum, _FAR) * by_slice
            keys, groups = np.unique(frames << 32 | merge("value", np.maximum), return_inverse=True)
            self._object_of_piece, self.count = groups[self._object_of_piece], len(keys)
        self.values = merge("value", np.maximum)
        self.voxels = merge("voxels").astype(np.int64)
        self.centroids = np.stack([merge(f"sum {a}") / self.voxels for a in range(3)], axis=1)
        self.low = np.stack([merge(f"low {a}", np.minimum, _FAR) for a in range(3)], axis=1)
        self.high = np.stack([merge(f"high {a}", np.maximum) for a in range(3)], axis=1)
        self.sums = {name: merge(name) for name in measures}

    def touch_border(self) -> np.ndarray:
        """Returns whether each object reaches a side of the volume, or of its only slice."""
        axes = [a for a in range(3) if self.shape[a] > 1 and not (self._by_slice and a == 0)]
        return ((self.low == 0) | (self.high == np.array(self.shape) - 1))[:, axes].any(axis=1)

    def numbered(self) -> Iterator[np.ndarray]:
        """Yields each slice with its objects' numbers, in the smallest type that holds them."""
        numbers = (self._object_of_piece + 1).astype(np.min_scalar_type(self.count))
        total = 0
        for slab in self._label_slabs():
            table = np.insert(numbers[total : total + slab.count], 0, 0)
            yield from map(table.take, slab.own_pieces)
            total += slab.count

    def _label_slabs(self) -> Iterator[Slab]:
        slices, start = iter(self._slices), 0
        first = next(slices)
        depth = 1 if self._by_slice else max(1, _SLAB_VOXELS // first.size)
        slices = itertools.chain([first], slices)
        last = np.zeros(np.add(first.shape, 2), first.dtype)
        while own := list(itertools.islice(slices, depth)):
            values = np.zeros((1 + len(own), *last.shape), last.dtype)
            values[0] = last
            np.stack(own, out=values[1:, 1:-1, 1:-1])
            pieces, count = cc3d.connected_components(
                values, connectivity=self._connectivity, return_N=True
            )
            yield Slab(start, values, pieces, count)
            start += len(own)
            last = last if self._by_slice else values[-1]


def _describe_pieces(slab: Slab) -> dict[str, np.ndarray]:
    """Measures the pieces by their runs along the rows, which are far fewer than their voxels."""
    values = slab.values[1:].ravel()
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    is_start = values[changes[:-1]] != 0  # The margin ends the last run.
    starts, lengths = changes[:-1][is_start], np.diff(changes)[is_start]
    pieces = slab.pieces[1:].ravel()[starts].astype(np.intp)
    slices, rows, columns = np.unravel_index(starts, slab.values[1:].shape)

    def extreme(how: np.ufunc, by_run: np.ndarray, initial: int) -> np.ndarray:
        found = np.full(slab.count + 1, initial, np.int64)
        how.at(found, pieces, by_run)
        return found[1:]

    described = {
        "value": extreme(np.maximum, values[starts].astype(np.int64), 0),
        "voxels": slab.sum_by_piece(pieces, lengths),
    }
    for axis, low in enumerate((slices + slab.start, rows - 1, columns - 1)):
        high = low + lengths - 1 if axis == 2 else low
        described[f"sum {axis}"] = slab.sum_by_piece(pieces, lengths * (low + high) / 2)
        described[f"low {axis}"] = extreme(np.minimum, low, _FAR)
        described[f"high {axis}"] = extreme(np.maximum, high, 0)
    return described


def _link(before: Slab, after: Slab) -> np.ndarray:
    """Returns the (2, n) pairs of pieces, from 0, that meet on the slice which two slabs share."""
    inside = after.values[0] != 0
    earlier, later = before.pieces[-1][inside], after.pieces[0][inside]
    pairs = np.unique(earlier.astype(np.int64) * (after.count + 1) + later)
    return np.stack(np.divmod(pairs, after.count + 1)) - 1


def _join(links: np.ndarray, count: int) -> np.ndarray:
    """Returns the object, from 0, of each of `count` pieces."""
    from scipy import sparse  # It takes a fifth of a second, which other commands need not wait.

    graph = sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), (count, count))
    return sparse.csgraph.connected_components(graph, directed=False)[1]
