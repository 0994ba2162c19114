"""What the user has painted on one image, which slices count as labelled, and undoing both."""

import collections
import dataclasses
import tempfile
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from blr_keras.errors import InputError
from blr_keras.viewer.painting.classes import BACKGROUND
from blr_keras.viewer.painting.snapshot import (
    DTYPE,
    OUTLINE_DTYPE,
    Join,
    LabelledSlice,
    Plane,
    Removal,
    Snapshot,
    pack,
    unpack,
)

_UNDO_STEPS = 100


class SlicePaint(NamedTuple):
    """What to paint on a slice.

    Attributes:
        numbers: The class numbers, with 0 where nothing is painted.
        is_whole: Whether the slice is a whole mask.
        outlines: A number from 1 for each object, if the objects have been told apart.
    """

    numbers: np.ndarray
    is_whole: bool
    outlines: np.ndarray | None = None


Paint = Mapping[Plane, SlicePaint]


@dataclasses.dataclass(frozen=True)
class _State:
    """One side of an edit: the packed paint of the slices that it changed, and all the rest."""

    paint: dict[Plane, bytes]
    marks: dict[Plane, bool]
    outlines: dict[Plane, bytes]
    joins: tuple[Join, ...]
    removals: tuple[Removal, ...]


class Drawing:
    """A volume of class numbers, in which all paint lies on a labelled slice.

    A slice starts as scribbles, and is a whole mask only once the user has said so. Numbered
    outlines, joins and removals last as long as the paint under them.

    Attributes:
        values: The class numbers, with 0 where nothing is painted. Only methods change them.
        version: A count that rises with each edit.
        is_closed: Whether the drawing's project is closed, so that strokes are refused.
    """

    def __init__(
        self,
        shape: Sequence[int],
        paint: Paint | None = None,
        joins: Sequence[Join] = (),
        removals: Sequence[Removal] = (),
    ) -> None:
        self.shape, self.version, self.is_closed = tuple(shape[:3]), 0, False
        with tempfile.TemporaryFile() as sparse:  # Only painted slices take room.
            self.values = np.asarray(np.memmap(sparse, DTYPE, "w+", shape=self.shape))
        self._marks: dict[Plane, bool] = {}  # Whether each labelled slice is a whole mask.
        self._outlines: dict[Plane, bytes] = {}
        self._joins, self._removals = tuple(joins), tuple(removals)
        self._put(paint or {})
        self._keep_painted()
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

    def join(self, join: Join, line: np.ndarray, number: int, axis: int) -> None:
        """Notes a join, and paints the (n, 3) voxels of its line on a slice of `axis`."""
        self.end_stroke()
        self.brush(tuple(line.T), number, axis)
        self.end_stroke(joins=(join,))

    def remove(self, removal: Removal, dab: np.ndarray, axis: int) -> None:
        """Notes a removal, takes the objects' paint off it, and paints the voxels of its dab."""
        self.end_stroke()
        voxels = removal.list_voxels()
        painted = voxels[self.values[*voxels.T] > BACKGROUND]
        numbers = np.zeros(len(painted), DTYPE)
        for plane in (plane for plane, is_whole in self._marks.items() if is_whole):
            numbers[painted[:, plane.axis] == plane.position] = BACKGROUND  # It stays labelled.
        self.brush(tuple(painted.T), numbers, axis)
        self.brush(tuple(dab.T), BACKGROUND, axis)
        self.end_stroke(removals=(removal,))

    def end_stroke(self, joins: tuple[Join, ...] = (), removals: tuple[Removal, ...] = ()) -> None:
        """Makes one edit of all that `brush` has done since the last, with any joins and removals.

        A slice whose own paint has all been erased is no longer labelled.
        """
        before, self._stroke = self._describe(self._stroke), {}
        self._joins, self._removals = self._joins + joins, self._removals + removals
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

    def accept(self, plane: Plane, mask: np.ndarray, outlines: np.ndarray | None = None) -> None:
        """Makes a whole mask of predicted numbers. Paint wins, and so do whole masks that cross."""
        if self._marks.get(plane):
            raise InputError("This slice is a whole mask already. Clear it first, to replace that.")
        before, paint = self._begin([plane]), self.values[plane.key]
        is_free = (paint == 0) & ~self._find_crossings(plane, only_whole=True)
        np.copyto(paint, mask, where=is_free & (mask > BACKGROUND), casting="unsafe")
        self._marks[plane] = True
        self._set_outlines(plane, outlines)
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
        self._put(paint)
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

    def _put(self, paint: Paint) -> None:
        for plane, (numbers, is_whole, outlines) in paint.items():
            self.values[plane.key], self._marks[plane] = numbers, is_whole
            self._set_outlines(plane, outlines)

    def _set_outlines(self, plane: Plane, outlines: np.ndarray | None) -> None:
        """Numbers the objects of a slice, as far as they are painted."""
        self._outlines.pop(plane, None)
        if (
            outlines is not None
            and (kept := outlines * (self.values[plane.key] > BACKGROUND)).any()
        ):
            self._outlines[plane] = pack(kept, OUTLINE_DTYPE)

    def _keep_painted(self) -> None:
        """Drops the joins and removals whose marks are gone."""
        joins, removals = self._joins, self._removals
        self._joins = tuple(x for x in joins if all(self.values[end] > BACKGROUND for end in x))
        self._removals = tuple(x for x in removals if self.values[x.dab] == BACKGROUND)

    def _describe(self, paint: dict[Plane, bytes]) -> _State:
        return _State(paint, dict(self._marks), dict(self._outlines), self._joins, self._removals)

    def _begin(self, planes: Sequence[Plane]) -> _State:
        """Returns the state before an edit that may change these slices."""
        self.end_stroke()
        return self._describe({plane: pack(self.values[plane.key]) for plane in planes})

    def _record(self, before: _State) -> None:
        """Ends an edit. One that has changed nothing leaves no step to undo."""
        if before == self._describe({}):
            return
        self._marks = {
            plane: is_whole
            for plane, is_whole in self._marks.items()
            if is_whole or self.values[plane.key].any()
        }
        self._outlines = {x: each for x, each in self._outlines.items() if x in self._marks}
        for plane in self._outlines.keys() & before.paint.keys():
            shape = plane.shape_in(self.shape)
            self._set_outlines(plane, unpack(self._outlines[plane], shape, OUTLINE_DTYPE))
        self._keep_painted()
        paint = {plane: pack(self.values[plane.key]) for plane in before.paint}
        if (after := self._describe(paint)) != before:
            self._undo.append((before, after))
            self._redo.clear()
            self._take_snapshot(list(paint))

    def _restore(self, state: _State) -> None:
        for plane, packed in reversed(state.paint.items()):
            self.values[plane.key] = unpack(packed, plane.shape_in(self.shape))
        self._marks, self._outlines = dict(state.marks), dict(state.outlines)
        self._joins, self._removals = state.joins, state.removals
        self._take_snapshot(list(state.paint))

    def _take_snapshot(self, changed: Sequence[Plane]) -> None:
        """Looks again only at the slices that are new, `changed`, or crossed by those."""
        earlier, self._slices = self._slices, {}
        axes = {plane.axis for plane in changed}
        for plane, is_whole in sorted(self._marks.items()):
            known = earlier.get(plane)
            if not known or known.is_whole != is_whole or plane in changed or axes - {plane.axis}:
                known = LabelledSlice.of(
                    self.values[plane.key], is_whole, self._outlines.get(plane)
                )
            self._slices[plane] = known
        self._snapshot = Snapshot(self.shape, self._slices, self._joins, self._removals)
        self.version += 1

    def _find_crossings(self, plane: Plane, only_whole: bool = False) -> np.ndarray:
        """Returns where on a slice the labelled slices of other axes cross it."""
        crossed = np.zeros(plane.shape_in(self.shape), bool)
        for other, is_whole in self._marks.items():
            if other.axis != plane.axis and (is_whole or not only_whole):
                crossed[plane.line(other)] = True
        return crossed
