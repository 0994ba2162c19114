"""What the viewer and its training process say to each other.

A task ends with `Finished`, or with the error that stopped it. A `CancelledError` from the viewer
ends the task in hand, but not the process.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras import data
from blr_keras.runs.predict_job import PredictJob
from blr_keras.training.request import Request
from blr_keras.viewer.painting.snapshot import Plane


@dataclasses.dataclass(frozen=True)
class Input:
    """An image by its name in the project, its path, and the options of `open_volume`."""

    name: str
    path: Path
    reading: Mapping[str, Any]

    def open(self) -> data.Source:
        return data.open_volume(self.path, **self.reading)


@dataclasses.dataclass(frozen=True)
class Train:
    """The task to train on some images, and to predict them all.

    Attributes:
        labels: The labels of each input, with one label map. Some may have no slices.
        start: The file of a model to continue from.
        folder: The run's folder.
        flags: The flags that name the inputs and their labels, for `train.flags`.
    """

    inputs: Sequence[Input]
    labels: Sequence[data.Labels]
    request: Request
    start: Path | None
    folder: Path
    flags: Sequence[tuple[str, str]]


@dataclasses.dataclass(frozen=True)
class Apply:
    """The task to predict an image with a model, for the run in `folder`."""

    model: Path
    input: Input
    folder: Path


@dataclasses.dataclass(frozen=True)
class Watch:
    """The slice that the user looks at, of which training is to send previews."""

    name: str
    plane: Plane


@dataclasses.dataclass(frozen=True)
class Progress:
    text: str
    seconds_left: float | None = None


@dataclasses.dataclass(frozen=True)
class Preview:
    """The class probabilities of a watched slice at the working size, after `step` steps."""

    watch: Watch
    step: int
    probabilities: np.ndarray


@dataclasses.dataclass(frozen=True)
class Finished:
    """The last message of a task that has written all its results.

    Attributes:
        label_map: The model's label map.
        axis: The axis of the slices that the model takes, or None if it takes volumes.
        notes: Warnings, and whatever else the user should read.
    """

    label_map: data.LabelMap | None = None
    axis: int | None = None
    notes: Sequence[str] = ()


@dataclasses.dataclass(frozen=True)
class Ping:
    """The task to do nothing, which finishes once the process is warm."""


Task = Train | Apply | PredictJob | Ping
Update = Progress | Preview
