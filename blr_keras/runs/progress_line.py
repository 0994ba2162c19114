"""Showing a job's events on standard error."""

import sys

import tqdm

from blr_keras.training import events


class ProgressLine:
    """A listener for a job. It redraws one line, which in a log file it does only seldom."""

    def __init__(self) -> None:
        # A notebook's stream is no terminal, but it does go back to the line's start.
        self._is_watched = sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__
        self._bar: tqdm.tqdm | None = None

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
        if self._bar is None:
            line, pause = "{unit} {n} of {total}: {desc}", 0.2 if self._is_watched else 10
            self._bar = tqdm.tqdm(
                desc=text, total=count, initial=done, unit=unit, bar_format=line, mininterval=pause
            )
        self._bar.unit, self._bar.total, self._bar.desc = unit, count, text
        self._bar.update(done - self._bar.n)
        if done == count:
            self._bar.close()
            self._bar = None
