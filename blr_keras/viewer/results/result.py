"""A run's masks of one image as they show and are exported: with the user's paint on top."""

import dataclasses
import functools
import itertools
import math
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from pathlib import Path

import numpy as np
from scipy import sparse, spatial

from blr_keras.data.disk_cache import DiskCache
from blr_keras.data.geometry import Geometry
from blr_keras.data.lazy import LazyArray, Upsampled
from blr_keras.evaluation.objects import watershed
from blr_keras.viewer.painting.classes import BACKGROUND
from blr_keras.viewer.painting.snapshot import (
    DTYPE,
    LabelledSlice,
    Plane,
    Removal,
    Snapshot,
    unpack,
)
from blr_keras.viewer.results.stored import StoredMasks, StoredObjects

_TOUCHING = 1.8  # Voxels that share a corner are at most this far apart.
_MOSTLY = 0.8  # The rest of an object would be counted as one, however thin a sliver it is.
_STEPS = sorted(itertools.product((-1, 0, 1), repeat=3), key=np.count_nonzero)  # Faces first.


class Overlaid(LazyArray):
    """A volume with other `values` at some `points`, which are (n, 3) indices."""

    def __init__(self, base: LazyArray, points: np.ndarray, values: np.ndarray) -> None:
        super().__init__(base.shape, values.dtype)
        self._base, self._points, self._values = base, points, values

    def _block(self, places: Sequence[np.ndarray]) -> np.ndarray:
        block = self._base._block(places).astype(self.dtype)  # noqa: SLF001
        points, values = self._points, self._values
        for axis in np.argsort(list(map(len, places))):  # A slice's own axis leaves the fewest.
            within = np.full(self.shape[axis], -1)
            within[places[axis]] = range(len(places[axis]))
            is_inside = within[points[:, axis]] >= 0
            points, values = points[is_inside], values[is_inside]
            points[:, axis] = within[points[:, axis]]
        block[*points.T] = values
        return block


@dataclasses.dataclass(frozen=True)
class Corrected:
    """A result with the paint of one moment.

    Attributes:
        classes: The class numbers, but with 0 for the background.
        objects: The numbers of the objects from 1, if a class of objects has been separated.
        sizes: By number, each object's count of voxels. It is 0 for a number that no object has.
    """

    classes: LazyArray
    objects: LazyArray | None = None
    sizes: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(1, int))

    @property
    def count(self) -> int:
        """The number of objects."""
        return int(np.count_nonzero(self.sizes))


class Result:
    """A run's masks of one image.

    Args:
        folder: The folder of the `StoredMasks`.
        shape: The image's (D, H, W).
        numbers: The project's number for each of the model's classes.
        counted: The number of the project's class of objects, if it has one.

    Attributes:
        predicted: The model's class numbers without later paint, and with 0 for the background.
        counted: The number of the class of objects, if the model predicts that class.
    """

    def __init__(
        self, folder: Path, shape: Sequence[int], numbers: Sequence[int], counted: int | None
    ) -> None:
        self.stored, self.shape, self._folder = StoredMasks.load(folder), tuple(shape), folder
        self.axis, self.numbers = self.stored.axis, tuple(numbers)
        self.predicted = Upsampled(self.stored.classes, self.axis, shape, hide_background(numbers))
        self.counted = counted if counted in numbers else None
        self._changes: dict[tuple[Plane, LabelledSlice], np.ndarray] = {}
        self._removed: dict[tuple[Removal, bool], np.ndarray] = {}
        self._latest: tuple[Snapshot, StoredObjects | None, Corrected] | None = None
        self._objects: StoredObjects | None = None
        if self.counted and self._locate_objects().exists():
            self._objects = StoredObjects.load(self._locate_objects())

    @property
    def lacks_objects(self) -> bool:
        """Whether there is a class of objects that has yet to be separated."""
        return bool(self.counted and not self._objects)

    def separate(self, geometry: Geometry, drawn: Snapshot, cancelled: threading.Event) -> None:
        """Separates the class of objects where they touch, and stores that. It is slow.

        Args:
            geometry: The image's geometry.
            drawn: The paint, whose numbered outlines stay whole and apart.
            cancelled: Once it is set, this raises `CancelledError` and stores nothing.
        """
        assert self.counted
        index = self.numbers.index(self.counted)

        def describe() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
            for classes in self.stored.classes:
                if cancelled.is_set():
                    raise CancelledError
                yield classes == index, classes == index, np.zeros(classes.shape)

        sizes = [size or 1.0 for size in geometry.sizes()]
        sizes.insert(0, sizes.pop(self.axis))
        numbered = (x for x, each in drawn.slices.items() if each.outlines and x.axis == self.axis)
        outlines = {plane.position: drawn.get_outlines(plane, self.counted) for plane in numbered}
        found = watershed.separate(describe(), sizes, geometry.time_axis == self.axis, outlines)
        pairs = zip(found, self.stored.classes, strict=True)
        within = DiskCache((numbers * (classes == index) for numbers, classes in pairs), None)
        StoredObjects.save(self._locate_objects(), within)
        self._objects = StoredObjects.load(self._locate_objects())

    def correct(self, drawn: Snapshot) -> Corrected:
        """Returns the masks in which every labelled voxel has its label, and all edits are made."""
        latest, objects = self._latest, self._objects
        if latest and latest[0] is drawn and latest[1] is objects:
            return latest[2]
        known = self._changes
        changes = {x: known[x] if x in known else self._compare(*x) for x in drawn.slices.items()}
        rows = np.concatenate([*changes.values(), self._list_removed(drawn, objects)])
        places, first = np.unique(rows[:, 0], return_index=True)  # Slices may cross.
        points, numbers = np.stack(np.unravel_index(places, self.shape), axis=1), rows[first, 1]
        corrected = Corrected(Overlaid(self.predicted, points, numbers.astype(DTYPE)))
        if objects:
            numbered = self._number(objects, points, numbers == self.counted, drawn)
            corrected = Corrected(corrected.classes, *numbered)
        self._changes, self._latest = changes, (drawn, objects, corrected)
        return corrected

    def _locate_objects(self) -> Path:
        assert self.counted
        return StoredObjects.locate(self._folder, self.numbers.index(self.counted))

    def _compare(self, plane: Plane, labelled: LabelledSlice) -> np.ndarray:
        """Returns the flat index and the class number of each voxel that a label changes."""
        known = labelled.unpack_known(plane.shape_in(self.shape))
        numbers = np.where(known == BACKGROUND, 0, known)
        differs = (known > 0) & (numbers != self.predicted[plane.key])
        points = np.insert(np.nonzero(differs), plane.axis, plane.position, axis=0)
        return np.stack([np.ravel_multi_index(points, self.shape), numbers[differs]], axis=1)

    def _list_removed(self, drawn: Snapshot, objects: StoredObjects | None) -> np.ndarray:
        """Returns rows like those of `_compare` for the removals. Only paint is left of those."""
        known, keys = self._removed, [(each, bool(objects)) for each in drawn.removals]
        self._removed = found = {
            key: known[key] if key in known else self._find_removed(key[0], objects) for key in keys
        }
        voxels = np.concatenate([np.zeros((0, 3), int), *found.values()])
        numbers = np.zeros(len(voxels), int)
        for plane, each in drawn.slices.items():
            if (is_on := voxels[:, plane.axis] == plane.position).any():
                pixels = np.delete(voxels[is_on], plane.axis, axis=1)
                numbers[is_on] = unpack(each.paint, plane.shape_in(self.shape))[*pixels.T]
        numbers[numbers == BACKGROUND] = 0
        return np.stack([np.ravel_multi_index(voxels.T, self.shape), numbers], axis=1)

    def _find_removed(self, removal: Removal, objects: StoredObjects | None) -> np.ndarray:
        """Returns a removal's voxels. Another run's object that lies mostly in them goes too."""
        inside = unpack(removal.inside, removal.shape) > 0
        box = tuple(map(slice, removal.corner, np.add(removal.corner, removal.shape)))
        if objects:
            numbers = np.moveaxis(objects.numbers, 0, self.axis)[box]
            covered = np.bincount(numbers[inside], minlength=len(objects.sizes))
            inside |= (covered > _MOSTLY * objects.sizes)[numbers] & (numbers > 0)
        return np.argwhere(inside & (self.predicted[box] > 0)) + removal.corner

    def _number(
        self, objects: StoredObjects, points: np.ndarray, is_added: np.ndarray, drawn: Snapshot
    ) -> tuple[LazyArray, np.ndarray]:
        """Returns the objects and their sizes, once the `points` have changed their class."""
        stored = np.moveaxis(objects.numbers, 0, self.axis)
        places = np.append(np.ravel_multi_index(points.T, self.shape), math.prod(self.shape))
        numbers, added = np.zeros(len(points), int), points[is_added]

        def look_up(voxels: np.ndarray) -> np.ndarray:
            """Returns the stored numbers of some voxels, but at the `points` their `numbers`."""
            found, asked = stored[*voxels.T].astype(int), np.ravel_multi_index(voxels.T, self.shape)
            rows = places.searchsorted(asked)
            found[places[rows] == asked] = numbers[rows[places[rows] == asked]]
            return found

        around = ((added + step).clip(0, np.subtract(self.shape, 1)) for step in _STEPS)
        touched = functools.reduce(lambda x, y: np.where(x > 0, x, y), map(look_up, around))
        numbers[is_added] = spread_numbers(added, touched, first_free=len(objects.sizes))
        sizes = np.bincount(numbers, minlength=len(objects.sizes))
        sizes[: len(objects.sizes)] += objects.sizes
        np.subtract.at(sizes, stored[*points.T], 1)
        joined = np.arange(len(sizes), dtype=np.uint32)
        for pair in look_up(np.array(drawn.joins, int).reshape(-1, 3)).reshape(-1, 2):
            if pair.all():
                joined[joined == joined[pair].max()] = joined[pair].min()
        sizes = np.bincount(joined[1:], sizes[1:], minlength=1).astype(int)
        base = Upsampled(objects.numbers, self.axis, self.shape, joined.tolist())
        return Overlaid(base, points, joined[numbers]), sizes


def spread_numbers(points: np.ndarray, numbers: np.ndarray, first_free: int) -> np.ndarray:
    """Gives each point that has the number 0 the nearest number within its connected patch.

    A patch that has no number at all gets a new one, from `first_free` up.
    """
    if numbers.all():
        return numbers
    pairs = spatial.KDTree(points).query_pairs(_TOUCHING, output_type="ndarray").T
    lengths = np.linalg.norm(points[pairs[0]] - points[pairs[1]], axis=1)
    graph = sparse.csr_array((lengths, tuple(pairs)), (len(points),) * 2)
    if numbers.any():
        nearest = sparse.csgraph.dijkstra(
            graph, False, np.flatnonzero(numbers), return_predecessors=True, min_only=True
        )[2]
        numbers = np.where(nearest >= 0, numbers[nearest.clip(min=0)], 0)
    patches, is_new = sparse.csgraph.connected_components(graph, False)[1], numbers == 0
    numbers = numbers.copy()
    numbers[is_new] = first_free + np.unique(patches[is_new], return_inverse=True)[1]
    return numbers


def hide_background(numbers: Sequence[int]) -> list[int]:
    return [0 if number == BACKGROUND else number for number in numbers]
