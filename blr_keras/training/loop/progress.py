"""A progress line with the time left, on standard error."""

import sys
import time
from collections.abc import Sequence
from typing import Any

import keras


class Progress(keras.callbacks.Callback):
    """Shows step, loss, rank and time left. Each step has a phase's name and a relative cost."""

    def __init__(self, names: Sequence[str], costs: Sequence[float]) -> None:
        super().__init__()
        self._names, self._costs = names, costs
        self._redraws = sys.stderr.isatty()
        self._shown = self._started = 0.0
        self._pace: list[float] = []

    def on_train_begin(self, logs: Any = None) -> None:
        self._pace = []

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._started = time.monotonic()

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        now, done = time.monotonic(), epoch + 1
        self._pace = [*self._pace[-20:], (now - self._started) / self._costs[epoch]]
        last = done == self.params["epochs"]
        if not last and now - self._shown < (0.2 if self._redraws else 10):
            return
        self._shown = now
        line = (
            f"Step {done}/{len(self._costs)} ({self._names[epoch]}), loss {logs['loss']:.4f}, "
            f"rank {self.model.rank}"
        )
        if len(self._pace) > 1 or last:  # A first step is mostly tracing.
            pace = sorted(self._pace)[(len(self._pace) - 1) // 2]
            minutes, seconds = divmod(round(pace * sum(self._costs[done:])), 60)
            line += f", {minutes}:{seconds:02d} left"
        end = "\x1b[K\r" if self._redraws and not last else "\n"
        print(line, end=end, file=sys.stderr, flush=True)
