"""The labelled slices of one image at one moment: what the list shows, and what a run learns."""

import dataclasses
import enum
import functools
import hashlib
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from blr_keras.data import UNLABELLED, LabelMap, Labels
from blr_keras.data.labels.blanks import look_like_strokes
from blr_keras.data.labels.packed import packed
from blr_keras.viewer.painting.classes import BACKGROUND
from blr_keras.viewer.painting.outlines import number_all

DTYPE = np.dtype("<u2")  # Of class numbers.
OUTLINE_DTYPE = np.dtype("<u4")  # Of the numbers of outlined objects.

Voxel = tuple[int, ...]
Join = tuple[Voxel, Voxel]  # Two painted voxels that belong to one object.


class Plane(NamedTuple):
    axis: int
    position: int

    @property
    def key(self) -> tuple[slice | int, ...]:
        """Picks this slice from a volume."""
        return *[slice(None)] * self.axis, self.position

    def line(self, other: "Plane") -> tuple[slice | int, ...]:
        """Picks from this slice the line where one of another axis crosses it."""
        return Plane(other.axis - (other.axis > self.axis), other.position).key

    def shape_in(self, shape: Sequence[int]) -> tuple[int, ...]:
        """Returns the shape of this slice of a volume."""
        return tuple(size for axis, size in enumerate(shape[:3]) if axis != self.axis)


class Kind(enum.StrEnum):
    SCRIBBLES = "scribbles"  # What is not painted is unknown.
    WHOLE = "whole mask"  # What is not painted is background.
    EMPTY = "empty"  # A whole mask without an object.


def pack(paint: np.ndarray, dtype: np.dtype = DTYPE) -> bytes:
    """Compresses a slice of numbers."""
    return zlib.compress(paint.astype(dtype).tobytes(), 1)


def unpack(content: bytes, shape: Sequence[int], dtype: np.dtype = DTYPE) -> np.ndarray:
    """Inverts `pack`."""
    return np.frombuffer(zlib.decompress(content), dtype).reshape(shape)


@dataclasses.dataclass(frozen=True)
class LabelledSlice:
    """One slice's paint.

    Attributes:
        numbers: The numbers of the classes that the slice gives an example of.
        is_thin: Whether the slice is a whole mask whose objects look like brush strokes.
        paint: The slice's class numbers, compressed by `pack`.
        outlines: If the slice came with a number for each object, those numbers, compressed too.
    """

    kind: Kind
    numbers: frozenset[int]
    is_thin: bool
    paint: bytes
    outlines: bytes | None

    @classmethod
    def of(cls, paint: np.ndarray, is_whole: bool, outlines: bytes | None) -> Self:
        values = np.flatnonzero(np.bincount(paint.ravel())).tolist()
        if not is_whole:
            return cls(Kind.SCRIBBLES, frozenset(values) - {0}, False, pack(paint), outlines)
        numbers = frozenset(value or BACKGROUND for value in values)
        kind = Kind.EMPTY if numbers == {BACKGROUND} else Kind.WHOLE
        return cls(kind, numbers, is_thin(paint > BACKGROUND), pack(paint), outlines)

    @property
    def is_whole(self) -> bool:
        return self.kind != Kind.SCRIBBLES

    def unpack_known(self, shape: Sequence[int]) -> np.ndarray:
        """Returns the class numbers that the slice stands for, with 0 where they are unknown."""
        paint = unpack(self.paint, shape)
        return np.maximum(paint, BACKGROUND) if self.is_whole else paint

    def describe(self) -> str:
        return f"{self.kind}, but only thin strokes" if self.is_thin else str(self.kind)


class Removal(NamedTuple):
    """An object that is background in the masks, though a run learns only a dab of paint on it.

    All its voxels would outweigh the scribbles, and teach a network to miss every object like it.

    Attributes:
        dab: A voxel of the dab.
        corner, shape: The first voxel and the size of a box around the object.
        inside: Which voxels of that box are removed, compressed by `pack`.
    """

    dab: Voxel
    corner: Voxel
    shape: tuple[int, ...]
    inside: bytes

    def list_voxels(self) -> np.ndarray:
        return np.argwhere(unpack(self.inside, self.shape)) + self.corner


def is_thin(painted: np.ndarray) -> bool:
    """Whether a boolean slice holds strokes of a brush, rather than filled objects."""
    return look_like_strokes([painted], objects=2)  # For one, it would allow far less paint.


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """The labelled slices of a volume of `shape`, in the order of their planes, and its edits."""

    shape: tuple[int, ...]
    slices: Mapping[Plane, LabelledSlice]
    joins: tuple[Join, ...] = ()
    removals: tuple[Removal, ...] = ()

    @property
    def numbers(self) -> set[int]:
        """The numbers of the classes that occur."""
        return {number for each in self.slices.values() for number in each.numbers}

    @functools.cached_property
    def digest(self) -> str:
        listed = [(*plane, each.is_whole) for plane, each in self.slices.items()]
        found = hashlib.sha256(repr(listed).encode())
        for each in self.slices.values():
            for content in filter(None, (each.paint, each.outlines)):
                found.update(zlib.decompress(content))
        return found.hexdigest()

    @property
    def has_outlines(self) -> bool:
        """Whether any slice came with a number for each object."""
        return any(each.outlines for each in self.slices.values())

    def positions(self, axis: int) -> list[int]:
        return [plane.position for plane in self.slices if plane.axis == axis]

    def get_outlines(self, plane: Plane, number: int) -> np.ndarray:
        """Returns a slice's numbered objects where it has a class, and 0 where it has none."""
        each, shape = self.slices[plane], plane.shape_in(self.shape)
        outlines = unpack(each.outlines, shape, OUTLINE_DTYPE) if each.outlines else 0
        return outlines * (unpack(each.paint, shape) == number)

    def without_strokes(self, number: int) -> "Snapshot":
        """Leaves out the scribbles of a class, as far as they are no numbered outlines."""
        slices = dict(self.slices)
        for plane, each in self.slices.items():
            if not each.is_whole and number in each.numbers:
                paint = unpack(each.paint, plane.shape_in(self.shape))
                paint = paint * ((paint != number) | (self.get_outlines(plane, number) > 0))
                slices[plane] = LabelledSlice.of(paint, False, each.outlines)
        return Snapshot(self.shape, {x: each for x, each in slices.items() if each.numbers})

    def to_labels(self, axis: int, numbers: Sequence[int], label_map: LabelMap) -> Labels:
        """Returns the labels as slices of one axis, which those of the others cross as lines.

        Args:
            axis: The axis of the returned slices.
            numbers: The number of each class of the `label_map`. Other paint counts as unlabelled.
            label_map: What the classes stand for. For instances, every object gets a number.
        """
        classes, known = np.full(2**16, UNLABELLED, np.int16), {}
        classes[list(numbers)] = range(len(numbers))
        for plane, each in self.slices.items():
            known[plane] = classes[each.unpack_known(plane.shape_in(self.shape))]
        slices = {i: x for i, x in self._cut(known, axis, UNLABELLED) if x.max() > UNLABELLED}
        objects = {}
        if label_map.is_instances:
            ids = {x: number_all(self.get_outlines(x, numbers[1]), known[x] > 0) for x in known}
            objects = {i: x * (slices[i] > 0) for i, x in self._cut(ids, axis, 0) if i in slices}
        drawn = tuple(position for position in self.positions(axis) if position in slices)
        others = {x.axis: tuple(self.positions(x.axis)) for x in known if x.axis != axis}
        return packed(Labels(axis, slices, drawn, label_map, objects=objects, other_planes=others))

    def _cut(
        self, planes: Mapping[Plane, np.ndarray], axis: int, blank: int
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yields the slices of an axis that any planes are or cross. The higher value wins."""
        crossing = [plane for plane in planes if plane.axis != axis]
        for position in range(self.shape[axis]) if crossing else self.positions(axis):
            plane = Plane(axis, position)
            found = np.full(plane.shape_in(self.shape), blank, next(iter(planes.values())).dtype)
            found[:] = planes.get(plane, blank)
            for other in crossing:
                line = plane.line(other)
                found[line] = np.maximum(found[line], planes[other][other.line(plane)])
            yield position, found
