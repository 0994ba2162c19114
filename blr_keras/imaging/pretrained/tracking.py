"""What runs in SAM 2.1's process: validating it on the labels, and tracking through the slices.

Every result goes into a folder at once, so the same task resumes where a kill left it.
"""

import dataclasses
import json
import math
import statistics
import sys
import time
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from blr_keras import files
from blr_keras.imaging.pretrained.weights import SAM2
from blr_keras.processes import Send

if TYPE_CHECKING:
    from blr_keras.imaging.pretrained.sam2 import Tracker

_REMEMBERED_SLICES = 6  # The latest tracked ones, which the model attends to beside the prompts.
_MOST_VALIDATION_SLICES = 8


@dataclasses.dataclass(frozen=True)
class Results:
    """The folder of one task. Logits are float16 `(256, 256, objects)`."""

    folder: Path

    def get_path(self, index: int, validation: bool = False) -> Path:
        """Returns the file of a slice's logits, or of those that it gets without its own label."""
        return self.folder / f"{'validation' if validation else 'slice'} {index}.npy"

    def write(self, index: int, logits: np.ndarray, validation: bool = False) -> None:
        with files.atomic(self.get_path(index, validation)) as partial:
            np.save(partial, logits.astype(np.float16))

    @property
    def memory(self) -> Path:
        """The tracker's memory, while the task is unfinished."""
        return self.folder / "memory.pt"

    def read_timing(self) -> dict[str, float] | None:
        """Returns the `seconds_per_slice` and the `seconds_to_start`, once validation is done."""
        path = self.folder / "timing.json"
        return json.loads(files.read_text(path)) if path.exists() else None

    def write_timing(self, seconds_per_slice: float, seconds_to_start: float) -> None:
        timing = {"seconds_per_slice": seconds_per_slice, "seconds_to_start": seconds_to_start}
        files.write_text(self.folder / "timing.json", json.dumps(timing))


@dataclasses.dataclass(frozen=True)
class Task:
    """An input for SAM 2.1.

    Attributes:
        weights: The folder with the model's files.
        images: A `.npy` file of all slices, as uint8 RGB.
        masks: The class indices of the labelled slices, with -1 where there is no label.
        whole: The indices of the slices that are whole masks, rather than scribbles.
        objects: The number of classes, without the background.
    """

    weights: Path
    images: Path
    masks: Mapping[int, np.ndarray]
    whole: Collection[int]
    objects: int


def pick_slices(depth: int, labelled: Collection[int], stride: int) -> list[int]:
    """Returns the slices to track through: the labelled ones, and every `stride`th."""
    return sorted({*labelled, *range(0, depth, stride)})


def pick_validation_slices(labelled: Collection[int]) -> list[int]:
    """Returns the labelled slices to predict from the others. A single one has no others."""
    indices = sorted(labelled) if len(labelled) > 1 else []
    return indices[:: math.ceil(len(labelled) / _MOST_VALIDATION_SLICES)]


def validate(send: Send, task: Task, results: Results) -> None:
    """Predicts labelled slices from the other labels alone, and times the model on the way."""
    started, images = time.monotonic(), np.load(task.images, mmap_mode="r")
    tracker, prompt_seconds = _prompt(task, {index: index for index in task.masks})
    seconds_to_start, first = time.monotonic() - started, min(task.masks)
    for index in pick_validation_slices(task.masks):
        results.write(index, tracker.validate(index, images[index]), validation=True)
    # A prompt costs the encoding of its image. The rest grows with the slices that are attended to.
    started, attended = time.monotonic(), tracker.count_attended_prompts()
    tracker.track(len(images), images[first])
    per_attended = max(0, time.monotonic() - started - prompt_seconds) / attended
    results.write_timing(
        prompt_seconds + per_attended * (attended + _REMEMBERED_SLICES), seconds_to_start
    )


def track(send: Send, task: Task, results: Results, stride: int) -> None:
    """Tracks backwards from the first label and then forwards, and sends each finished index.

    On reaching a later label, it first predicts that slice without it, to validate the tracking.

    Args:
        send: Gets the indices.
        task: The input.
        results: Slices that are there already are skipped.
        stride: As for `pick_slices`.
    """
    images = np.load(task.images, mmap_mode="r")
    indices = pick_slices(len(images), task.masks, stride)
    places = {index: place for place, index in enumerate(indices)}  # The model sees no gaps.
    tracker, _ = _prompt(task, places)
    if results.memory.exists():
        tracker.load(results.memory)
    first = places[min(task.masks)]
    for index in [*indices[:first][::-1], *indices[first:]]:
        if results.get_path(index).exists():
            continue
        place = places[index]
        if index in pick_validation_slices(task.masks)[1:]:
            results.write(index, tracker.validate(place, images[index]), validation=True)
        logits = tracker.track(place, images[index], backwards=place < first)
        tracker.forget_beyond_reach(place, first)
        with files.atomic(results.memory) as partial:
            tracker.save(partial)
        results.write(index, logits)
        send(index)
    results.memory.unlink(missing_ok=True)


def _prompt(task: Task, places: Mapping[int, int]) -> tuple["Tracker", float]:
    """Returns a tracker that has seen the labels at their `places`, and the seconds for one."""
    sys.path.insert(0, str(SAM2.library_folder))
    from blr_keras.imaging.pretrained.sam2 import Tracker

    tracker, images = Tracker(task.weights, task.objects), np.load(task.images, mmap_mode="r")
    seconds = []
    for index, mask in sorted(task.masks.items()):
        started = time.monotonic()
        tracker.prompt(places[index], images[index], mask, index in task.whole)
        seconds.append(time.monotonic() - started)
    return tracker, statistics.median(seconds)
