"""Showing a job's events on standard error."""

import sys
import time

from blr_keras.training import events


class ProgressLine:
    """A listener. On a terminal it redraws one line, and in a log it adds one now and then."""

    def __init__(self) -> None:
        self._redraws = sys.stderr.isatty()
        self._shown = 0.0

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

    def _show(self, line: str, is_last: bool) -> None:
        now = time.monotonic()
        if is_last or now - self._shown >= (0.2 if self._redraws else 10):
            self._shown = now
            end = "\r" if self._redraws and not is_last else "\n"
            print(line + "\x1b[K" * self._redraws, end=end, file=sys.stderr, flush=True)


def _describe_time(seconds: float | None) -> str:
    return "" if seconds is None else ", about {}:{:02d} left".format(*divmod(round(seconds), 60))
