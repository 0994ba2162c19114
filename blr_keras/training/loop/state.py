"""All that training needs to resume from where it was. Nothing here needs TensorFlow."""

import dataclasses
import statistics
from typing import Any

import numpy as np

from blr_keras.evaluation import forecast
from blr_keras.training.plan import TrainingPlan
from blr_keras.training.request import Request


@dataclasses.dataclass
class RunState:
    """How far the training of one network has come.

    Attributes:
        asked: The request and digests of the data, by flag. A run resumes only if they match.
        plan: The plan that a resumed run follows. Only the coarse network's state has it.
        request: In a migrated checkpoint, which has no plan, the request to make one from.
        losses, ranks: Loss and block rank of each finished step.
        trend: What an automatic rank remembers.
        validation_scores: J on the validation slices, at some late steps of their phase.
    """

    asked: dict[str, Any] = dataclasses.field(default_factory=dict)
    plan: TrainingPlan | None = None
    request: Request | None = None
    losses: list[float] = dataclasses.field(default_factory=list)
    ranks: list[int] = dataclasses.field(default_factory=list)
    trend: dict[str, Any] = dataclasses.field(default_factory=dict)
    validation_scores: list[float] = dataclasses.field(default_factory=list)

    def estimate_error(self, training_j: float = 1.0) -> float | None:
        """Returns `forecast.estimate_error`, or None if there has been no validation."""
        if not self.validation_scores:
            return None
        return forecast.estimate_error(statistics.median(self.validation_scores), training_j)


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """One network in the middle of its training.

    Attributes:
        weights, optimizer: The arrays of the network and of its optimizer, in Keras's order.
        boundaries: The boundary network's checkpoint, once the coarse one has finished.
        labeller: In a phase with pseudo-labels, the weights that made them.
    """

    state: RunState
    weights: list[np.ndarray]
    optimizer: list[np.ndarray]
    boundaries: "Checkpoint | None" = None
    labeller: list[np.ndarray] = dataclasses.field(default_factory=list)
