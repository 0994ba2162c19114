"""Showing a job's events on standard error."""

import sys
import time

from blr_keras.training import events


class ProgressLine:
    """A listener. It redraws one line on a terminal or in a notebook, and adds a few to a log."""

    def __init__(self) -> None:
        # A notebook's stream is no terminal, but it does go back to the line's start.
        self._redraws = sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
        self._shown, self._width = 0.0, 0

    def __call__(self, event: events.Event) -> None:
        match event:
            case events.SliceTracked(done, count, seconds_left):
                line = f"Slice {done} of {count}: running the teacher{_describe_time(seconds_left)}"
                self._show(line, is_last=done == count)
            case events.StepTaken(activity, step, steps, seconds_left):
                line = f"Step {step} of {steps}: {activity}{_describe_time(seconds_left)}"
                self._show(line, is_last=step == steps)
            case events.PredictionStarted(name, number, count):
                self._show(f"Predicting {name}{f' ({number} of {count})' * (count > 1)}.", True)

    def count_slices(self, done: int, count: int) -> None:
        """Shows how far a prediction is, but adds nothing to a log."""
        if self._redraws:
            self._show(f"Slice {done} of {count}: predicting", is_last=done == count)

    def _show(self, line: str, is_last: bool) -> None:
        now = time.monotonic()
        if is_last or now - self._shown >= (0.2 if self._redraws else 10):
            stays = is_last or not self._redraws
            # Spaces cover the rest of the line before: a notebook knows no code to clear it.
            print(line.ljust(self._width), end="\n" if stays else "\r", file=sys.stderr, flush=True)
            self._shown, self._width = now, 0 if stays else len(line)


def _describe_time(seconds: float | None) -> str:
    return "" if seconds is None else ", about {}:{:02d} left".format(*divmod(round(seconds), 60))
