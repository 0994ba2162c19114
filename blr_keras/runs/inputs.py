"""Opening and checking a run's files. Only DAVIS's builder needs TensorFlow here."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path

from blr_keras import data, evaluation
from blr_keras.errors import InputError
from blr_keras.pipeline.grid import Grid
from blr_keras.training import sizing
from blr_keras.training.settings import Settings

_PAPER_FRAMES, _PAPER_LENGTH = (4, 29, 64), 72

Masks = Path | data.MaskSet


@dataclasses.dataclass(frozen=True)
class Input:
    name: str
    source: data.Source
    labels: data.Labels
    truth: evaluation.Truth | None


def open_input(
    source: data.Source,
    labels: Masks,
    truth: Masks | None,
    rules: data.LabelRules,
    settings: Settings,
) -> Input:
    _require_room(source, settings, rules.axis or 0)
    known = data.read_labels(labels, source, rules, require_two=False)
    opened = None if truth is None else evaluation.open_truth(truth, source, axis=known.axis)
    name = source.path.absolute().name
    return Input(name.removesuffix(source.suffix or source.path.suffix), source, known, opened)


def usual_label_frames(source: data.Source) -> list[int]:
    """The paper's three labelled frames, at the same shares of this clip's length."""
    return sorted({frame * source.shape[0] // _PAPER_LENGTH for frame in _PAPER_FRAMES})


def reconcile(inputs: Sequence[Input], coding: data.Coding | None = None) -> list[Input]:
    """Checks that one model can serve all inputs, and gives them one coding and distinct names."""
    first = inputs[0]
    for other in inputs[1:]:
        paths = f"{first.source.path} and {other.source.path}"
        if other.source.shape[-1] != first.source.shape[-1]:
            raise InputError(
                f"{paths} have {first.source.shape[-1]} and {other.source.shape[-1]} channels. "
                "Train on inputs of one kind."
            )
        if other.labels.axis != first.labels.axis:
            raise InputError(f"{paths} are labelled on different axes. Choose with --label_axis.")
    merged = data.merge_codings([each.labels for each in inputs], coding)
    clash = len({each.name for each in inputs}) < len(inputs)
    return [
        dataclasses.replace(each, labels=labels, name=f"{i}-{each.name}" if clash else each.name)
        for i, (each, labels) in enumerate(zip(inputs, merged, strict=True), start=1)
    ]


def least_voxels(shape: Sequence[int], settings: Settings, axis: int) -> int:
    """How many voxels the recipe's largest example has, at the smallest size in question."""
    return math.prod(settings.phases()[-1].extent(_smallest(shape, settings, axis).shape(shape)))


def _smallest(shape: Sequence[int], settings: Settings, axis: int) -> Grid:
    size = settings.size
    if size == "auto":
        size = sizing.scaled(Grid(axis).shape(shape)[1:], sizing.SMALLEST_AREA)
    return sizing.grid(size, axis)


def _require_room(source: data.Source, settings: Settings, axis: int) -> None:
    """Refuses, from the header, what would not fit even at the smallest size in question."""
    grid = _smallest(source.shape, settings, axis)
    or_size = "" if settings.size == "auto" else ", or lower --size"
    data.require_memory(
        source.held_bytes + grid.host_bytes(source.shape, classes=2),
        f"Training on {source.path} ({'x'.join(map(str, source.shape))})",
        f"Take fewer frames with --max_frames{or_size}.",
    )
