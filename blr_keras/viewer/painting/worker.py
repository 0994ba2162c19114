"""What runs in the training process: the job, whose events go back to the viewer."""

import dataclasses
import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras import data, files
from blr_keras.data.formats.source import write_npy
from blr_keras.errors import InputError, TrainingError
from blr_keras.evaluation.forecast import ExpectedJ
from blr_keras.processes import Send
from blr_keras.runs import held_warnings, inputs, runtime
from blr_keras.runs.folder import RunFolder
from blr_keras.runs.job import Job
from blr_keras.training import events
from blr_keras.training.request import Request

# In a task's `viewer_folder`. Stored sessions have these names, and the summary's key "doubts".
MASKS, SUMMARY = "final.npy", "signal.json"
_SECONDS_BETWEEN_STEPS = 0.2  # More would only fill the pipe.


@dataclasses.dataclass(frozen=True)
class Task:
    """A run on one input.

    Attributes:
        flags: Those of `train` that name the input and its labels, and say how to read them.
        start: The file of a model to continue from.
        folder: For the run's results.
        viewer_folder: For the masks and their uncertainty, in the form that the viewer reads.
    """

    flags: Mapping[str, Any]
    request: Request
    start: Path | None
    folder: Path
    viewer_folder: Path


@dataclasses.dataclass(frozen=True)
class Finished:
    """The last message of a run that has written all its results."""

    expected_j: ExpectedJ | None
    warnings: list[str]


@dataclasses.dataclass(frozen=True)
class Failed:
    """The last message of a run that was refused, or could not go on."""

    reason: str


Message = events.StepTaken | events.PreviewMade | events.PredictionStarted | Finished | Failed


def train(send: Send, task: Task) -> None:
    """Runs the task, and sends each `Message`."""
    runtime.configure()
    listener = _Listener(send, task.viewer_folder)
    try:
        with held_warnings.holding() as held:
            _make_job(task).run(listener)
            send(Finished(listener.expected_j, held.messages()))
    except (InputError, TrainingError, OSError) as error:
        send(Failed(str(error)))


def _make_job(task: Task) -> Job:
    flags = task.flags
    reading = {name: flags[name] for name in ("max_frames", "axes", "segy_bytes") if name in flags}
    source = data.open_volume(flags["input"], **reading)
    rules = data.LabelRules(
        axis=flags["label_axis"],
        unlabelled=flags["unlabelled_id"],
        first_frame=flags.get("first_frame"),
    )
    case = inputs.open_case(source, flags["labels"], None, rules, task.request)
    recorded = {**flags, "output_dir": task.folder, "init_from": task.start}
    folder = RunFolder(task.folder, overwrite=True, flags=spell_flags(recorded))
    return Job([case], task.request, folder, task.start, owns_process=True, previews=True)


def spell_flags(flags: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Returns the flags that have a value as they would be typed."""
    return [
        (name, ",".join(map(str, value)) if isinstance(value, tuple) else str(value))
        for name, value in flags.items()
        if value is not None
    ]


class _Listener:
    """Passes events on. The final masks may be large, and must last, so they go into a file."""

    def __init__(self, send: Send, folder: Path) -> None:
        self._send, self._folder, self._last_step = send, folder, 0.0
        self.expected_j: ExpectedJ | None = None

    def __call__(self, event: events.Event) -> None:
        if isinstance(event, events.PredictionFinished):
            self.expected_j, masks = event.expected_j, event.prediction.masks
            with files.atomic(self._folder / MASKS) as draft:
                write_npy(draft, masks, masks.shape, np.dtype(np.uint16))
            uncertainty = event.prediction.uncertainty().tolist()
            files.write_text(self._folder / SUMMARY, json.dumps({"doubts": uncertainty}))
        elif not isinstance(event, events.StepTaken):
            self._send(event)
        elif time.monotonic() - self._last_step > _SECONDS_BETWEEN_STEPS:
            self._last_step = time.monotonic()
            self._send(event)
