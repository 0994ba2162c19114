"""All that training needs to go on from where it was. Nothing here needs TensorFlow."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass
class RunState:
    """How far a run has come.

    Attributes:
        asked: The settings and digests of the data, by flag. A run goes on only if they match.
        picked: The settings as settled, with no `auto` size left.
        losses, ranks: One for each finished step. The examples follow from the step's number.
        trend: What the automatic rank remembers.
        trial_scores: J on the left-out slices, at some late steps of a trial phase.
        unstable: Whether the states have failed to reconstruct at some step.
    """

    asked: dict[str, str]
    picked: dict[str, Any]
    losses: list[float] = dataclasses.field(default_factory=list)
    ranks: list[int] = dataclasses.field(default_factory=list)
    trend: dict[str, Any] = dataclasses.field(default_factory=dict)
    unstable: bool = False
    trial_scores: list[float] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """`fine` is the same for the fine network, once the coarse one has finished."""

    state: RunState
    weights: list[np.ndarray]
    optimizer: list[np.ndarray]
    fine: "Checkpoint | None" = None
