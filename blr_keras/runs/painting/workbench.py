"""An input, what is painted on it, and the runs so far. No method here waits for a slow thing."""

import dataclasses
import subprocess
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

from blr_keras import data, evaluation, files
from blr_keras.data import cases
from blr_keras.data.lazy import Enlarged, LazyVolume
from blr_keras.errors import InputError
from blr_keras.runs import flag_files, folder
from blr_keras.runs.painting import rounds
from blr_keras.runs.painting.carrying import Carrier
from blr_keras.runs.painting.drawing import Drawing, Plane, Snapshot
from blr_keras.runs.painting.keeping import Keep
from blr_keras.runs.painting.rounds import Round

NEWER_LABELS = "newer_labels"
_POLL_SECONDS = 0.2


@dataclasses.dataclass(frozen=True)
class Status:
    """
    Attributes:
        started, ends_at: Of the work in hand, by `time.time`. The end is an estimate, if any.
    """

    text: str
    is_error: bool = False
    started: float | None = None
    ends_at: float | None = None


class Workbench:
    """Slow work goes on in a thread, and shows in `status` and `masks`."""

    def __init__(self, source: data.Source, labels: data.Labels | None = None) -> None:
        self.source, self.volume = source, LazyVolume(source)
        self.drawing, self._keep = Drawing(source.shape, labels), Keep(source, labels)
        self.masks: Enlarged | None = None
        self.status = Status("Paint the objects on a few slices, then run.")
        self._cancelled, self._thread = threading.Event(), threading.Thread()
        self._carry = Carrier(source, self._cancelled)
        self._checked, self._to_check = set[int](), set[int]()
        self._last, self._is_closed = self._keep.last_round(), False
        if self._keep.drawing.exists():
            given = self.drawing.snapshot().digest
            self.drawing.restore(self._keep.drawing)
            if self._last or self.drawing.snapshot().digest != given:
                self.status = Status("Your earlier work on this input is back.")
        self.axis = known.axis if (known := self._last or labels) else _usual_axis(source)
        self._show_last()
        self._keep.claim()

    @property
    def is_busy(self) -> bool:
        return self._thread.is_alive()

    def keep_drawing(self) -> None:
        self.drawing.save(self._keep.drawing)

    def run(self, recipe: str) -> None:
        drawn = self._drawn()
        if len(drawn.label_map.ids) < 2:
            raise InputError(
                "A run needs two classes. Paint an object on a slice, and with scribbles the "
                "background too."
            )
        self._in_thread("Starting", lambda: self._run(drawn, recipe))

    def cancel(self) -> None:
        self._cancelled.set()

    def next_to_check(self) -> Plane:
        """The least certain of a few slices that together would help most; then of a few more."""
        if not self._last:
            raise InputError("Run first: a finished run tells which slices are uncertain.")
        axis, doubts = self._last.axis, self._last.signals.latest().doubts
        done = {p.position for p in self.drawing.labelled() if p.axis == axis} | self._checked
        self._to_check = (self._to_check - done) or set(evaluation.suggest_slices(doubts, done))
        if not self._to_check:
            self._checked.clear()
            raise InputError("Every slice has been labelled or checked.")
        position = max(self._to_check, key=doubts.__getitem__)
        self._checked.add(position)
        return Plane(axis, position)

    def accept(self, plane: Plane) -> None:
        if self.masks is None:
            raise InputError("There is no mask to accept yet. Run first.")
        self.drawing.accept(plane, self.masks[plane.key])

    def save(self, target: Path) -> None:
        """Writes the last run and its labels; before any run, the labels and flags for one."""
        target, drawn = target.absolute(), self._drawn()
        if target.exists() and (not target.is_dir() or any(target.iterdir())):
            raise InputError(f"{target} is not empty. Name a new folder.")
        self._in_thread("Saving", lambda: self._save(target, drawn))

    def close(self) -> None:
        """Stops any run, and waits for a save."""
        if not self._is_closed:
            self._is_closed = True
            self.cancel()
            self.keep_drawing()
            if self.is_busy:
                self._thread.join()
            self._keep.release()

    def _drawn(self) -> Snapshot:
        self.keep_drawing()
        drawn = self.drawing.snapshot()
        if not drawn.planes:
            raise InputError("Nothing is labelled yet. Paint on a slice first.")
        return drawn

    def _in_thread(self, text: str, work: Callable[[], str]) -> None:
        def guarded() -> None:
            try:
                self.status = Status(work())
            except CancelledError:
                self.status = Status("Cancelled.")
            except Exception as error:  # Nobody else would see it.
                self.status = failure(error)

        if self.is_busy:
            raise InputError("Wait for the run to end, or cancel it.")
        self._cancelled.clear()
        self.status = Status(text, started=time.time())
        self._thread = threading.Thread(target=guarded)
        self._thread.start()

    def _axis_for(self, drawn: Snapshot) -> int:
        """That of the last run, so that its model still serves; else the most painted."""
        if self._last and drawn.positions(self._last.axis):
            return self._last.axis
        if self.source.is_sequence:
            return 0
        return max(range(3), key=lambda axis: (len(drawn.positions(axis)), axis == self.axis))

    def _run(self, drawn: Snapshot, recipe: str) -> str:
        axis = self._axis_for(drawn)
        this = Round(self._keep.next_folder(), recipe, axis, drawn.label_map.ids, drawn.digest)
        process = this.start(self.source, drawn, self._last)
        try:
            if not self._last and drawn.positions(this.axis):
                self.status = dataclasses.replace(self.status, text="Carrying the labels")
                self.masks = self._carry(drawn, axis)
            self._follow(this, process)
        finally:
            process.kill()
            process.wait()
            if not Round.open(this.path):
                self._show_last()
        if not Round.open(this.path):
            if self._cancelled.is_set():
                raise CancelledError
            raise InputError(this.failure(process.returncode))
        self._last, self.axis = this, this.axis
        self._checked, self._to_check = set(), set()
        self._show_last()
        self._keep.remove_before(this)
        return " ".join(["Done.", *this.remarks()])

    def _follow(self, this: Round, process: subprocess.Popen) -> None:
        shown = None
        while process.poll() is None and not self._cancelled.wait(_POLL_SECONDS):
            signal = this.signals.latest()
            self.status = dataclasses.replace(
                self.status, text=signal.stage, ends_at=signal.ends_at
            )
            # A finished run's masks are better than any early ones of the next.
            if signal.masks and signal.masks != shown and (signal.doubts or not self._last):
                self.masks, shown = this.masks(signal.masks, self.source.shape), signal.masks

    def _show_last(self) -> None:
        if self._last:
            self.masks = self._last.masks("final", self.source.shape)

    def _save(self, target: Path, drawn: Snapshot) -> str:
        axis, note = self._axis_for(drawn), ""
        with files.atomic(target) as draft:
            if not self._last:
                flags = rounds.write_labels(draft / rounds.LABELS, self.source, drawn, axis)
                flags["labels"] = target / Path(str(flags["labels"])).relative_to(draft)
                pairs = [(name, str(value)) for name, value in flags.items()]
                files.write_text(draft / folder.FLAG_FILE, flag_files.text(pairs))
            else:
                self._last.copy(draft, target)
                if drawn.digest != self._last.digest:
                    rounds.write_labels(draft / NEWER_LABELS, self.source, drawn, axis)
                    note = f" The run has not seen your latest paint, which is in {NEWER_LABELS}."
        return f"Saved in {target}.{note}"


def open_files(
    path: Path, labels: Path | None, rules: data.LabelRules | None = None, **reading: Any
) -> tuple[data.Source, data.Labels | None]:
    if cases.is_collection(path):
        raise InputError(
            f"{path} holds several inputs, and the viewer takes one. Name one of them."
        )
    source = data.open_volume(path, **reading)
    if labels is None:
        return source, None
    return source, data.read_labels(labels, source, rules or data.LabelRules(), require_two=False)


def failure(error: Exception) -> Status:
    is_ours = isinstance(error, InputError)
    return Status(str(error) if is_ours else f"{type(error).__name__}: {error}", is_error=True)


def _usual_axis(source: data.Source) -> int:
    """The axis of the thickest slices; among equals, that of the slices as they were taken."""
    spacing = source.spacing or (1.0, 1.0, 1.0)
    if source.is_sequence or "z" not in source.axes:
        return 0
    return max(
        range(3), key=lambda axis: (round(spacing[axis] / min(spacing)), source.axes[axis] == "z")
    )
