"""Turning `--minutes` into steps, from the time that a few of them take."""

import dataclasses

from absl import logging

from blr_keras.training.plan import TrainingPlan
from blr_keras.training.planning.recipes import get_recipe

TIMED_STEPS = 24
_FEWEST_STEPS = 50


@dataclasses.dataclass(frozen=True)
class Timing:
    """The seconds that a brief training took.

    Attributes:
        coarse: For a step of the coarse network.
        boundaries: For one of the boundary network, or 0 without it.
        total: For all of it, with the tracing.
    """

    coarse: float
    boundaries: float
    total: float


def count_steps_within(seconds: float, timing: Timing, plan: TrainingPlan) -> int:
    """Returns the `--steps` with which the plan's training and predictions take `seconds`."""
    recipe, last = get_recipe(plan.request), plan.coarse.phases[-1]
    seconds_per_voxel = timing.coarse / last.step_voxels
    step = timing.coarse
    if recipe.boundaries:  # Its steps grow in proportion.
        step += timing.boundaries * recipe.boundaries.steps / recipe.steps
    overhead = 2 * timing.total  # The real run traces again.
    steps = int((seconds - overhead - seconds_per_voxel * plan.prediction_work) / step)
    if steps < _FEWEST_STEPS:
        logging.warning(
            "--minutes is too short for this input here. Taking %d steps, which will overrun it.",
            _FEWEST_STEPS,
        )
        return _FEWEST_STEPS
    logging.info("There is time for --steps=%d.", steps)
    return steps
