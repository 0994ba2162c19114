"""What the user has painted, and which slices count as labelled."""

import dataclasses
import enum
import hashlib
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from blr_keras import files
from blr_keras.data import UNLABELLED, LabelMap, Labels
from blr_keras.data.labels.drawn_planes import drawn_planes
from blr_keras.data.labels.packed import as_volume
from blr_keras.errors import InputError

FORMAT_VERSION = 2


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


class Kind(enum.StrEnum):
    WHOLE = "whole mask"  # What is not painted is background.
    SCRIBBLES = "scribbles"  # What is not painted is unknown.
    EMPTY = "empty"


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """The labelled slices at one moment, as class indices of `label_map` or `UNLABELLED`."""

    shape: tuple[int, ...]
    planes: Mapping[Plane, np.ndarray]
    label_map: LabelMap

    def classes(self, plane: Plane) -> np.ndarray:
        """Returns any slice, with the lines that labelled slices of other axes leave on it."""
        found = np.full(np.delete(self.shape, plane.axis), UNLABELLED, np.int16)
        for other, classes in self.planes.items():
            if other == plane:
                found = np.maximum(found, classes)
            elif other.axis != plane.axis:
                line = plane.line(other)
                found[line] = np.maximum(found[line], classes[other.line(plane)])
        return found

    def positions(self, axis: int) -> list[int]:
        return sorted(plane.position for plane in self.planes if plane.axis == axis)

    @property
    def digest(self) -> str:
        found = hashlib.sha256(repr((self.label_map.ids, list(self.planes))).encode())
        for classes in self.planes.values():
            found.update(classes.tobytes())
        return found.hexdigest()


class Drawing:
    """
    Attributes:
        values: What a brush works on: 0 where nothing is painted, else an id or `background`.
        background: The value of a stroke that says "background".
        write: Sets `values` at indices. A viewer puts its own here, which can be undone.
    """

    def __init__(self, shape: Sequence[int], labels: Labels | None = None) -> None:
        self.label_map = labels.label_map if labels else LabelMap((0,))
        dtype = np.uint16 if max(self.label_map.ids) < 2**15 else np.int32
        self.background = int(np.iinfo(dtype).max)
        with tempfile.TemporaryFile() as sparse:  # Only painted slices take room.
            self.values = np.asarray(np.memmap(sparse, dtype, "w+", shape=tuple(shape[:3])))
        self.write: Callable[[tuple, np.ndarray], None] = self.values.__setitem__
        self._marks: dict[Plane, Kind] = {}
        self._saved: int | None = None
        if labels:
            self._take(labels)

    def set_kind(self, plane: Plane, kind: Kind) -> None:
        if kind == Kind.EMPTY and self._paint_without_crossings(plane).any():
            raise InputError("This slice has paint on it. Clear it first, if it is truly empty.")
        self._marks[plane] = kind

    def labelled(self) -> dict[Plane, Kind]:
        """Returns the labelled slices, but not those whose paint has all been erased or undone."""
        marks = sorted(self._marks.items())
        return {
            p: kind
            for p, kind in marks
            if kind == Kind.EMPTY or self._paint_without_crossings(p).any()
        }

    def accept(self, plane: Plane, mask: np.ndarray) -> None:
        """Makes a whole mask of a predicted one. Where there is paint, the paint wins."""
        painted = self.values[plane.key]
        merged = np.where(painted, painted, mask)
        merged[merged == self.background] = 0
        self._put(plane, merged)
        self._marks[plane] = (
            Kind.WHOLE if self._paint_without_crossings(plane).any() else Kind.EMPTY
        )

    def clear(self, plane: Plane) -> None:
        kind = self._marks.get(plane, Kind.EMPTY)
        self._put(plane, np.zeros_like(self.values[plane.key]))
        if kind == Kind.EMPTY:
            self._marks.pop(plane, None)
        else:  # The mark stays for an undo.
            self._marks[plane] = kind

    def snapshot(self) -> Snapshot:
        ids = {}
        for plane, kind in self.labelled().items():
            painted = self.values[plane.key].astype(np.int64)
            if kind == Kind.SCRIBBLES:
                painted[painted == 0] = UNLABELLED
            ids[plane] = np.where(painted == self.background, 0, painted)
        present = {int(id_) for each in ids.values() for id_ in np.unique(each)} - {UNLABELLED}
        label_map = dataclasses.replace(self.label_map, ids=tuple(sorted(present or {0})))
        planes = {
            plane: np.where(each < 0, each, np.searchsorted(label_map.ids, each)).astype(np.int16)
            for plane, each in ids.items()
        }
        return Snapshot(self.values.shape, planes, label_map)

    def save(self, path: Path) -> None:
        """Writes the drawing, unless nothing has changed since the last time."""
        marks = self.labelled().items()
        arrays = {f"{p.axis}/{p.position}/{kind.name}": self.values[p.key] for p, kind in marks}
        checksum = hash(tuple((name, zlib.crc32(x.tobytes())) for name, x in arrays.items()))
        if checksum != self._saved:
            with files.atomic(path) as draft:
                np.savez_compressed(
                    draft, allow_pickle=False, format_version=FORMAT_VERSION, **arrays
                )
            self._saved = checksum

    def restore(self, path: Path) -> None:
        """Replaces the drawing by a saved one."""
        try:
            with path.open("rb") as file, np.load(file) as archive:
                arrays = dict(archive)
            version = arrays.pop("format_version")
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is damaged ({error}). Remove it to start afresh.") from error
        if version > FORMAT_VERSION:
            raise InputError(f"{path} was saved by a newer blr_keras. Upgrade to go on with it.")
        for plane in self._marks:
            self.values[plane.key] = 0
        self._marks.clear()
        for name, painted in arrays.items():
            axis, position, kind = name.split("/")
            plane = Plane(int(axis), int(position))
            self.values[plane.key], self._marks[plane] = painted, Kind[kind]

    def _take(self, labels: Labels) -> None:
        planes = {Plane(labels.axis, index): mask for index, mask in labels.slices.items()}
        if len(labels.drawn) < len(labels.slices):
            volume = as_volume(labels, self.values.shape)
            by_axis = enumerate(drawn_planes(volume > UNLABELLED, None, labels.axis)[1])
            drawn = [Plane(axis, index) for axis, indices in by_axis for index in indices]
            planes = {plane: volume[plane.key] for plane in drawn}
        for plane, classes in planes.items():
            kind = Kind.WHOLE if classes.min() > UNLABELLED else Kind.SCRIBBLES
            zero = 0 if kind == Kind.WHOLE else self.background
            ids = np.array([*(id_ or zero for id_ in self.label_map.ids), 0])[classes]
            self.values[plane.key] = np.maximum(ids, self.values[plane.key])
            self._marks[plane] = kind if ids.any() else Kind.EMPTY

    def _paint_without_crossings(self, plane: Plane) -> np.ndarray:
        """Returns a slice's paint, but not where a slice that has a `Kind` crosses it."""
        painted = self.values[plane.key].copy()
        for other in self._marks:
            if other.axis != plane.axis:
                painted[plane.line(other)] = 0
        return painted

    def _put(self, plane: Plane, new: np.ndarray) -> None:
        """Changes a slice, but not where labelled ones cross it."""
        changed = new != self.values[plane.key]
        for other in self.labelled():
            if other.axis != plane.axis:
                changed[plane.line(other)] = False
        places = list(np.nonzero(changed))
        places.insert(plane.axis, np.full_like(places[0], plane.position))
        self.write(tuple(places), new[changed].astype(self.values.dtype))
