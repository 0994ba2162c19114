"""Timing the steps, and reporting how far a run has come."""

import collections
import itertools
import statistics
import time
from collections.abc import Sequence
from typing import Any

import keras

from blr_keras.training import events
from blr_keras.training.plan import NetworkPlan

_TIMED_STEPS = 50  # The latest ones, whose median pace gives the time left.


class Progress(keras.callbacks.Callback):
    """Sends a `StepTaken` after each step of a network.

    Args:
        networks: All that the user waits for, in turn.
        network: The one in training.
        later_work: The plan's `prediction_work`.
        listener: Gets the events.
    """

    def __init__(
        self,
        networks: Sequence[NetworkPlan],
        network: NetworkPlan,
        later_work: float,
        listener: events.Listener,
    ) -> None:
        super().__init__()
        self._listener = listener
        self._phases = [p for each in networks for p in each.phases for _ in range(p.steps)]
        self._earlier_steps = 0 if network is networks[0] else networks[0].steps
        work = [phase.step_voxels for phase in reversed(self._phases)]
        self._work_left = list(itertools.accumulate(work, initial=later_work))[::-1]
        self._seconds_per_voxel: collections.deque[float] = collections.deque(maxlen=_TIMED_STEPS)
        self._last_end: float | None = None

    def on_train_begin(self, logs: Any = None) -> None:
        self._last_end = None  # A phase's first step is mostly tracing.

    def skip_to(self, step: int) -> None:
        """Reports the steps up to this one as done, though they were not taken."""
        self.on_train_begin()
        self.on_epoch_end(step)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        done, now = self._earlier_steps + epoch + 1, time.monotonic()
        phase, left = self._phases[done - 1], None
        if self._last_end:
            self._seconds_per_voxel.append((now - self._last_end) / phase.step_voxels)
        self._last_end = now
        if self._seconds_per_voxel:
            left = statistics.median(self._seconds_per_voxel) * self._work_left[done]
        self._listener(events.StepTaken(phase.name, done, len(self._phases), left))


class StepTimer(keras.callbacks.Callback):
    """Times the steps of a brief training."""

    def __init__(self) -> None:
        super().__init__()
        self._times = [time.monotonic()]

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._times.append(time.monotonic())

    @property
    def seconds(self) -> float:
        """The median time of a step, which tracing does not move; 0 if there was none."""
        return statistics.median([b - a for a, b in itertools.pairwise(self._times)] or [0])
