"""A trainer for experiments that look between the steps of the job."""

from collections.abc import Sequence

from blr_keras.training.case import Case
from blr_keras.training.planning import planner
from blr_keras.training.preparation import TrainingData
from blr_keras.training.request import Request
from blr_keras.training.trainer import Trainer


def make_trainer(cases: Sequence[Case], request: Request) -> Trainer:
    """Plans for this machine's device, as `train` does."""
    plan = planner.make_plan(cases, request, planner.measure_device())
    return Trainer(plan, TrainingData(cases, plan.grid, request.features))
