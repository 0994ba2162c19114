"""Turning `--minutes` into steps, from the time that a few of them take."""

import dataclasses
import itertools
import math
import statistics
import time
from collections.abc import Sequence
from typing import Any

import keras
from absl import logging

from blr_keras.training.recipe import Phase
from blr_keras.training.settings import Settings

TIMED_STEPS = 24
_FEWEST_STEPS = 50
# What the stages after the coarse one cost for each voxel of the input, in units of what a training
# step costs for each voxel of its examples.
_LATER_STAGES = 0.25

# Each input's shape on the working grid, and its own number of voxels.
Inputs = Sequence[tuple[Sequence[int], int]]


class Pace(keras.callbacks.Callback):
    """Times the steps of a `fit`."""

    def __init__(self) -> None:
        super().__init__()
        self._times = [time.monotonic()]

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._times.append(time.monotonic())

    @property
    def seconds(self) -> float:
        """The usual time of a step, which tracing does not move; 0 if there was none."""
        return statistics.median([b - a for a, b in itertools.pairwise(self._times)] or [0])


@dataclasses.dataclass(frozen=True)
class Sample:
    """The seconds of a step of each network, and of a whole brief training with its tracing."""

    coarse: float
    fine: float
    whole: float


def step_work(settings: Settings, phase: Phase, inputs: Inputs) -> int:
    """The voxels of a coarse step's examples, which are the unit of work."""
    depth, *plane = phase.extent((settings.window or 1, *inputs[0][0][1:]))
    return phase.batch_size * depth * math.prod(settings.crop or plane)


def predicting_work(settings: Settings, inputs: Inputs) -> float:
    """A forward pass is a quarter of a step."""
    views = settings.chosen_recipe.views
    return sum(
        views * math.prod(working) / 4 + _LATER_STAGES * voxels for working, voxels in inputs
    )


def steps_within(seconds: float, sample: Sample, settings: Settings, inputs: Inputs) -> int:
    recipe, by_voxel = (
        settings.chosen_recipe,
        sample.coarse / step_work(settings, settings.phases()[-1], inputs),
    )
    predicting = by_voxel * predicting_work(settings, inputs)
    step = sample.coarse + (sample.fine * recipe.fine.steps / recipe.steps if recipe.fine else 0)
    steps = int((seconds - 2 * sample.whole - predicting) / step)  # The real run traces again.
    if steps < _FEWEST_STEPS:
        logging.warning(
            "--minutes is too short for this input here. Taking %d steps, which will overrun it.",
            _FEWEST_STEPS,
        )
        return _FEWEST_STEPS
    logging.info("There is time for --steps=%d.", steps)
    return steps
