"""What a run reports as it goes. The commands print these, and the viewer shows them.

Nothing here needs TensorFlow.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from blr_keras.evaluation.forecast import ExpectedJ

if TYPE_CHECKING:
    from blr_keras.pipeline.prediction import Prediction


@dataclasses.dataclass(frozen=True)
class SliceTracked:
    """The teacher has done `done` of an input's `count` slices, and needs `seconds_left`."""

    done: int
    count: int
    seconds_left: float


@dataclasses.dataclass(frozen=True)
class StepTaken:
    """A training step has ended.

    Attributes:
        activity: What is being learnt, such as "learning the edges".
        step, steps: How many are done, of how many in all networks together.
        seconds_left: Until the whole run ends, once a few steps have been timed.
    """

    activity: str
    step: int
    steps: int
    seconds_left: float | None


@dataclasses.dataclass(frozen=True)
class PreviewOffered:
    """After each step of the coarse network, a listener may ask what that makes of a slice.

    Attributes:
        predict: Takes a case's name, an axis of its input and an index along that. It returns that
            slice's class probabilities at the working size, or None if the case has no labels.
            Training waits for it. It serves until the run ends, with the latest weights.
    """

    predict: Callable[[str, int, int], np.ndarray | None]


@dataclasses.dataclass(frozen=True)
class PredictionStarted:
    """The prediction of a case has begun. It is the `number`th of `count`, from 1."""

    name: str
    number: int
    count: int


@dataclasses.dataclass(frozen=True)
class SlicePredicted:
    """The class probabilities of slice `index` of a case's `count`, along the prediction's axis.

    They come again for each result that takes another pass over them.
    """

    name: str
    index: int
    count: int
    probabilities: np.ndarray


@dataclasses.dataclass(frozen=True)
class PredictionFinished:
    """A case has its masks, and `expected_j` is what validation says of them, if anything."""

    name: str
    prediction: "Prediction"
    expected_j: ExpectedJ | None


Event = (
    SliceTracked
    | StepTaken
    | PreviewOffered
    | PredictionStarted
    | SlicePredicted
    | PredictionFinished
)
Listener = Callable[[Event], None]


def ignore(event: Event) -> None:
    """The listener of a run that shows nothing."""
