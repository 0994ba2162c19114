"""What the user has painted on one image, which slices count as labelled, and undoing both."""

import collections
import dataclasses
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras import files
from blr_keras.errors import InputError, reading
from blr_keras.viewer.painting.classes import BACKGROUND
from blr_keras.viewer.painting.snapshot import DTYPE, LabelledSlice, Plane, Snapshot, pack, unpack

# For each slice its class numbers, with 0 where nothing is painted, and whether it is a whole mask.
Paint = Mapping[Plane, tuple[np.ndarray, bool]]

_UNDO_STEPS = 100


@dataclasses.dataclass(frozen=True)
class _State:
    """One side of an edit: the packed paint of the slices that it changed, and all marks."""

    paint: dict[Plane, bytes]
    marks: dict[Plane, bool]


class Drawing:
    """A volume of class numbers, in which all paint lies on a labelled slice.

    A slice starts as scribbles, and is a whole mask only once the user has said so.

    Attributes:
        values: The class numbers, with 0 where nothing is painted. Only methods change them.
        version: A count that rises with each edit.
        is_closed: Whether the drawing's project is closed, so that strokes are refused.
    """

    def __init__(self, shape: Sequence[int], paint: Paint | None = None) -> None:
        self.shape, self.version, self.is_closed = tuple(shape[:3]), 0, False
        with tempfile.TemporaryFile() as sparse:  # Only painted slices take room.
            self.values = np.asarray(np.memmap(sparse, DTYPE, "w+", shape=self.shape))
        self._marks: dict[Plane, bool] = {}  # Whether each labelled slice is a whole mask.
        for plane, (numbers, is_whole) in (paint or {}).items():
            self.values[plane.key], self._marks[plane] = numbers, is_whole
        self._stroke: dict[Plane, bytes] = {}  # The slices under the brush, as they were before.
        self._undo: collections.deque[tuple[_State, _State]] = collections.deque(maxlen=_UNDO_STEPS)
        self._redo: list[tuple[_State, _State]] = []
        self._slices: dict[Plane, LabelledSlice] = {}
        self._take_snapshot(changed=[])

    @property
    def snapshot(self) -> Snapshot:
        """The labelled slices, without a stroke that has not ended."""
        return self._snapshot

    def brush(self, key: Any, numbers: Any, axis: int) -> None:
        """Sets `values[key]`, as part of a stroke on the slices of `axis`."""
        if self.is_closed:
            raise InputError("This layer's project is closed. Open it in the panel to paint on.")
        along = np.arange(self.shape[axis]).reshape([-1 if a == axis else 1 for a in range(3)])
        changed = np.broadcast_to(along, self.shape)[key][self.values[key] != numbers]
        for position in np.unique(changed).tolist():
            if (plane := Plane(axis, position)) not in self._stroke:
                self._stroke[plane] = pack(self.values[plane.key])
        self.values[key] = numbers

    def end_stroke(self) -> None:
        """Makes one edit of all that `brush` has done since the last.

        A slice whose own paint has all been erased is no longer labelled.
        """
        before, self._stroke = _State(self._stroke, dict(self._marks)), {}
        for plane, packed in before.paint.items():
            crossed = self._find_crossings(plane)
            if self.values[plane.key][~crossed].any():
                self._marks.setdefault(plane, False)
            elif unpack(packed, crossed.shape)[~crossed].any():
                self._marks.pop(plane, None)
        self._record(before)

    def set_whole(self, plane: Plane, is_whole: bool) -> None:
        """Says whether what is not painted on a slice is background, or unknown."""
        before = self._begin([])
        if is_whole or plane in self._marks:
            self._marks[plane] = is_whole
        self._record(before)

    def mark_empty(self, plane: Plane) -> None:
        """Labels a slice as all background."""
        if (self.values[plane.key] > BACKGROUND).any():
            raise InputError("This slice has an object painted on it. Erase that, if it is empty.")
        self.set_whole(plane, True)

    def accept(self, plane: Plane, mask: np.ndarray) -> None:
        """Makes a whole mask of predicted numbers. Paint wins, and so do whole masks that cross."""
        if self._marks.get(plane):
            raise InputError("This slice is a whole mask already. Clear it first, to replace that.")
        before, paint = self._begin([plane]), self.values[plane.key]
        is_free = (paint == 0) & ~self._find_crossings(plane, only_whole=True)
        np.copyto(paint, mask, where=is_free & (mask > BACKGROUND), casting="unsafe")
        self._marks[plane] = True
        self._record(before)

    def clear(self, plane: Plane) -> None:
        """Removes a slice's label, but not the lines where labelled slices cross it."""
        before = self._begin([plane])
        self.values[plane.key][~self._find_crossings(plane)] = 0
        self._marks.pop(plane, None)
        self._record(before)

    def replace(self, paint: Paint) -> None:
        """Replaces some slices in one edit, and keeps the others."""
        before = self._begin(list(paint))
        for plane, (numbers, is_whole) in paint.items():
            self.values[plane.key], self._marks[plane] = numbers, is_whole
        self._record(before)

    def undo(self) -> None:
        self.end_stroke()
        if self._undo:
            self._redo.append(edit := self._undo.pop())
            self._restore(edit[0])

    def redo(self) -> None:
        self.end_stroke()
        if self._redo:
            self._undo.append(edit := self._redo.pop())
            self._restore(edit[1])

    def _begin(self, planes: Sequence[Plane]) -> _State:
        """Returns the state before an edit that may change these slices."""
        self.end_stroke()
        return _State({plane: pack(self.values[plane.key]) for plane in planes}, dict(self._marks))

    def _record(self, before: _State) -> None:
        """Ends an edit. One that has changed nothing leaves no step to undo."""
        if not before.paint and before.marks == self._marks:
            return
        self._marks = {
            plane: is_whole
            for plane, is_whole in self._marks.items()
            if is_whole or self.values[plane.key].any()
        }
        paint = {plane: pack(self.values[plane.key]) for plane in before.paint}
        if (after := _State(paint, dict(self._marks))) != before:
            self._undo.append((before, after))
            self._redo.clear()
            self._take_snapshot(list(paint))

    def _restore(self, state: _State) -> None:
        for plane, packed in reversed(state.paint.items()):
            self.values[plane.key] = unpack(packed, plane.shape_in(self.shape))
        self._marks = dict(state.marks)
        self._take_snapshot(list(state.paint))

    def _take_snapshot(self, changed: Sequence[Plane]) -> None:
        """Looks again only at the slices that are new, `changed`, or crossed by those."""
        earlier, self._slices = self._slices, {}
        axes = {plane.axis for plane in changed}
        for plane, is_whole in sorted(self._marks.items()):
            known = earlier.get(plane)
            if not known or known.is_whole != is_whole or plane in changed or axes - {plane.axis}:
                known = LabelledSlice.of(self.values[plane.key], is_whole)
            self._slices[plane] = known
        self._snapshot = Snapshot(self.shape, self._slices)
        self.version += 1

    def _find_crossings(self, plane: Plane, only_whole: bool = False) -> np.ndarray:
        """Returns where on a slice the labelled slices of other axes cross it."""
        crossed = np.zeros(plane.shape_in(self.shape), bool)
        for other, is_whole in self._marks.items():
            if other.axis != plane.axis and (is_whole or not only_whole):
                crossed[plane.line(other)] = True
        return crossed


def save_paint(path: Path, drawn: Snapshot) -> None:
    """Writes the labelled slices. They are compressed already, so this is quick."""
    arrays = {
        f"{plane.axis}/{plane.position}/{each.kind.name}": np.frombuffer(each.paint, np.uint8)
        for plane, each in drawn.slices.items()
    }
    with files.atomic(path) as partial:
        np.savez(partial, allow_pickle=False, **arrays)


def load_paint(path: Path, shape: Sequence[int]) -> Paint:
    """Reads what `save_paint` wrote for a volume of `shape`."""
    paint = {}
    with reading(path), path.open("rb") as file, np.load(file) as archive:
        for name, packed in archive.items():
            axis, position, kind = name.split("/")
            plane = Plane(int(axis), range(shape[int(axis)])[int(position)])
            paint[plane] = unpack(packed.tobytes(), plane.shape_in(shape)), kind != "SCRIBBLES"
    return paint
