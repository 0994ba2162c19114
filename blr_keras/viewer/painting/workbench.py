"""An input, what is painted on it, and the runs so far. No method here waits for a slow thing."""

import dataclasses
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

from blr_keras import data, evaluation, files
from blr_keras.data import cases
from blr_keras.data.lazy import LazyVolume, Upsampled
from blr_keras.errors import InputError
from blr_keras.processes import Worker
from blr_keras.runs import flag_files, folder
from blr_keras.training import events
from blr_keras.viewer.painting import rounds, worker
from blr_keras.viewer.painting.drawing import Drawing, Plane, Snapshot
from blr_keras.viewer.painting.interpolation import LabelInterpolator
from blr_keras.viewer.painting.rounds import Round
from blr_keras.viewer.painting.session_store import SessionStore

NEWER_LABELS = "newer_labels"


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
        self.drawing, self._store = Drawing(source.shape, labels), SessionStore(source, labels)
        self.masks: Upsampled | None = None
        self.status = Status("Paint the objects on a few slices, then run.")
        self._cancelled, self._thread = threading.Event(), threading.Thread()
        self._interpolate = LabelInterpolator(source, self._cancelled)
        self._worker: Worker | None = None
        self._checked, self._to_check = set[int](), set[int]()
        self._last, self._is_closed = self._store.last_round(), False
        if self._store.drawing.exists():
            given = self.drawing.snapshot().digest
            self.drawing.restore(self._store.drawing)
            if self._last or self.drawing.snapshot().digest != given:
                self.status = Status("Your earlier work on this input is back.")
        self.axis = known.axis if (known := self._last or labels) else _choose_first_axis(source)
        self._show_last()
        self._store.claim()

    @property
    def is_busy(self) -> bool:
        return self._thread.is_alive()

    def store_drawing(self) -> None:
        self.drawing.save(self._store.drawing)

    def run(self, recipe: str) -> None:
        """Starts training on the paint, with the recipe of that name."""
        drawn = self._drawn()
        if len(drawn.label_map.ids) < 2:
            raise InputError(
                "A run needs two classes. Paint an object on a slice, and with scribbles the "
                "background too."
            )
        self._in_thread("Starting", lambda: self._run(drawn, recipe))

    def cancel(self) -> None:
        """Stops any run. Its checkpoint stays."""
        self._cancelled.set()
        if self._worker:
            self._worker.close()

    def next_to_check(self) -> Plane:
        """Returns the next slice to check: the most uncertain of a few that would help most."""
        if not self._last:
            raise InputError("Run first: a finished run tells which slices are uncertain.")
        axis, uncertainty = self._last.axis, self._last.read_uncertainty()
        done = {p.position for p in self.drawing.labelled() if p.axis == axis} | self._checked
        self._to_check = (self._to_check - done) or set(
            evaluation.suggest_slices(uncertainty, done)
        )
        if not self._to_check:
            self._checked.clear()
            raise InputError("Every slice has been labelled or checked.")
        position = max(self._to_check, key=uncertainty.__getitem__)
        self._checked.add(position)
        return Plane(axis, position)

    def accept(self, plane: Plane) -> None:
        """Makes a slice's predicted mask its label."""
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
            self.store_drawing()
            if self.is_busy:
                self._thread.join()
            self._store.release()

    def _drawn(self) -> Snapshot:
        self.store_drawing()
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
                self.status = describe_error(error)

        if self.is_busy:
            raise InputError("Wait for the run to end, or cancel it.")
        self._cancelled.clear()
        self.status = Status(text, started=time.time())
        self._thread = threading.Thread(target=guarded)
        self._thread.start()

    def _axis_for(self, drawn: Snapshot) -> int:
        """Returns the last run's axis, so that its model still serves, or else the most painted."""
        if self._last and drawn.positions(self._last.axis):
            return self._last.axis
        if self.source.is_sequence:
            return 0
        return max(range(3), key=lambda axis: (len(drawn.positions(axis)), axis == self.axis))

    def _run(self, drawn: Snapshot, recipe: str) -> str:
        """Trains, shows the masks as they come, and returns what to say at the end."""
        axis = self._axis_for(drawn)
        this = Round(self._store.next_folder(), recipe, axis, drawn.label_map.ids, drawn.digest)
        self._worker = process = this.start(self.source, drawn, self._last)
        last_message = None
        try:
            if not self._last and drawn.positions(this.axis):
                self.status = dataclasses.replace(self.status, text="Interpolating the labels")
                self.masks = self._interpolate(drawn, axis)
            if not self._cancelled.is_set():
                for last_message in process.receive():
                    self._show_progress(last_message, this)
        finally:
            process.close()
        if not Round.open(this.path):
            if self._cancelled.is_set():
                raise CancelledError
            if isinstance(last_message, worker.Failed):
                raise InputError(last_message.reason)
            raise InputError(
                f"Training {process.describe_failure()}. Its log is {process.log}. Run resumes "
                "from its checkpoint."
            )
        self._last, self.axis = this, this.axis
        self._checked, self._to_check = set(), set()
        self._show_last()
        self._store.remove_before(this)
        return " ".join(["Done.", *_list_remarks(last_message)])

    def _show_progress(self, message: worker.Message, this: Round) -> None:
        match message:
            case events.StepTaken(activity=activity, seconds_left=left):
                ends_at = None if left is None else time.time() + left
                self.status = dataclasses.replace(
                    self.status, text=activity.capitalize(), ends_at=ends_at
                )
            case events.PredictionStarted():
                self.status = dataclasses.replace(self.status, text="Segmenting every slice")
            case events.PreviewMade(masks) if not self._last:  # A finished run's masks are better.
                self.masks = Upsampled(masks, this.axis, self.source.shape[:3], this.ids)

    def _show_last(self) -> None:
        if self._last:
            self.masks = self._last.read_masks(self.source.shape)

    def _save(self, target: Path, drawn: Snapshot) -> str:
        axis, note = self._axis_for(drawn), ""
        with files.atomic(target) as draft:
            if not self._last:
                flags = rounds.write_labels(draft / rounds.LABELS, self.source, drawn, axis)
                flags["labels"] = target / Path(str(flags["labels"])).relative_to(draft)
                text = flag_files.to_text(worker.spell_flags(flags))
                files.write_text(draft / folder.FLAG_FILE, text)
            else:
                self._last.copy(draft, target)
                if drawn.digest != self._last.digest:
                    rounds.write_labels(draft / NEWER_LABELS, self.source, drawn, axis)
                    note = f" The run has not seen your latest paint, which is in {NEWER_LABELS}."
        return f"Saved in {target}.{note}"


def open_files(
    path: Path, labels: Path | None, rules: data.LabelRules | None = None, **reading: Any
) -> tuple[data.Source, data.Labels | None]:
    """Opens one input, and any labels by their `rules`. `reading` is for `open_volume`."""
    if cases.is_collection(path):
        raise InputError(
            f"{path} holds several inputs, and the viewer takes one. Name one of them."
        )
    source = data.open_volume(path, **reading)
    if labels is None:
        return source, None
    return source, data.read_labels(labels, source, rules or data.LabelRules(), require_two=False)


def describe_error(error: Exception) -> Status:
    """Returns the status that shows an error."""
    is_ours = isinstance(error, InputError)
    return Status(str(error) if is_ours else f"{type(error).__name__}: {error}", is_error=True)


def _list_remarks(message: worker.Message | None) -> list[str]:
    """Returns what a finished run has to say: how good it expects to be, and any warnings."""
    if not isinstance(message, worker.Finished):
        return []
    warnings = [f"Warning: {each}" for each in message.warnings]
    if message.expected_j is None:
        return warnings
    return [f"From the validation slices, {message.expected_j.describe()}.", *warnings]


def _choose_first_axis(source: data.Source) -> int:
    """Returns the axis of the thickest slices, and among equals the one they were taken on."""
    spacing = source.spacing or (1.0, 1.0, 1.0)
    if source.is_sequence or "z" not in source.axes:
        return 0
    return max(
        range(3), key=lambda axis: (round(spacing[axis] / min(spacing)), source.axes[axis] == "z")
    )
