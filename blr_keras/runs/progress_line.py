"""Showing a job's events on standard error."""

import sys
import time

import tqdm

from blr_keras.training import events

_SECONDS_BETWEEN_LOG_LINES = 10


class ProgressLine:
    """A listener for a job. It redraws one line, or in a log file adds one from time to time."""

    def __init__(self) -> None:
        # A notebook's stream is no terminal, but it does go back to the line's start.
        self._is_watched = sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__
        self._bar: tqdm.tqdm | None = None
        self._next_log_line = 0.0

    def __call__(self, event: events.Event) -> None:
        match event:
            case events.SliceTracked(done, count, seconds_left):
                self._show("Slice", done, count, "running the teacher", seconds_left)
            case events.StepTaken(activity, step, steps, seconds_left):
                self._show("Step", step, steps, activity, seconds_left)
            case events.PredictionStarted(name, number, count):
                place = f" ({number} of {count})" if count > 1 else ""
                tqdm.tqdm.write(f"Predicting {name}{place}.", sys.stderr)

    def count_slices(self, done: int, count: int) -> None:
        """Shows how far a prediction is, but adds nothing to a log file."""
        if self._is_watched:
            self._show("Slice", done, count, "predicting", None)

    def _show(self, unit: str, done: int, count: int, text: str, seconds: float | None) -> None:
        # The job's own estimate knows the phases to come, which tqdm's would not.
        text += "" if seconds is None else f", about {tqdm.tqdm.format_interval(seconds)} left"
        line = f"{unit} {done} of {count}: {text}"
        if self._is_watched:
            if self._bar is None:
                self._bar = tqdm.tqdm(desc=line, bar_format="{desc}", leave=False, miniters=1)
            self._bar.desc = line
            self._bar.update()
            if done == count:
                self._bar.leave = True  # An unfinished line goes, so that an error comes last.
                self._bar.close()
                self._bar = None
        elif done == count or time.monotonic() >= self._next_log_line:
            self._next_log_line = time.monotonic() + _SECONDS_BETWEEN_LOG_LINES
            print(line, file=sys.stderr, flush=True)
