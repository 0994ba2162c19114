"""The flags that name inputs and their labels, which several commands share."""

import types
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from absl import flags

from blr_keras import data
from blr_keras.cli import options
from blr_keras.data import cases
from blr_keras.errors import InputError
from blr_keras.runs import inputs
from blr_keras.training.case import Case
from blr_keras.training.request import Request


def define_all(define: types.SimpleNamespace) -> None:
    define.paths(
        "input", None, "Frames, a video, a volume, or a folder of those. Repeat for several."
    )
    define.paths("labels", None, "A few masks, polygons or a label volume; one for each input.")
    define.paths("truth", None, "Masks to score against, never to train on; one for each input.")
    define_reading_of_both(define)
    define_spacing(define)


def define_spacing(define: types.SimpleNamespace) -> None:
    text = "A voxel's size along each axis as check lists them, such as 0.05,0.0046,0.0046."
    define.string("spacing", None, f"{text} For a video, a pixel's height and width.")
    define.string("unit", None, "The unit of the spacing, such as nm, um or mm.")


def spacing(values: flags.FlagValues) -> dict[str, Any]:
    """The options of `open_volume` that `define_spacing` defines."""
    return {"spacing": values.spacing, "unit": values.unit}


def define_reading_of_both(define: types.SimpleNamespace) -> None:
    define.integer(
        "label_axis", None, "The axis of the labelled slices.", lower_bound=0, upper_bound=2
    )
    options.define_label_rules(define)
    options.define_reading(define)


def rules(values: flags.FlagValues) -> data.LabelRules:
    return options.label_rules(values, values.label_axis)


def open_all(
    values: flags.FlagValues,
    request: Request,
    outputs: Sequence[Path] = (),
    model: Path | None = None,
) -> list[Case]:
    """Opens each input with its labels and its ground truth.

    A folder of inputs gives a case for each entry, but for any folder of `outputs` in it. A 3D+time
    stack gives one for each time. Labels are of the kind of any `model` that training starts from.
    """
    options.require(values, "input", "labels")
    truths = values.truth or [None] * len(values.input)
    if not len(values.input) == len(values.labels) == len(truths):
        raise InputError(
            f"There are {len(values.input)} --input. Give as many --labels, in the same order, and "
            "as many --truth or none."
        )
    reading = options.reading(values) | spacing(values)

    def open_cases(rules: data.LabelRules) -> list[Case]:
        opened = []
        for path, labels, truth in zip(values.input, values.labels, truths, strict=True):
            if cases.is_collection(path):
                opened += inputs.open_folder(path, labels, truth, rules, outputs, **reading)
            else:
                volumes = data.open_time_points(path, **reading)
                opened += inputs.open_volumes(volumes, labels, truth, rules, request)
        return opened

    return inputs.open_as_one_kind(open_cases, rules(values), model)
