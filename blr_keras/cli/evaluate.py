"""Scores masks against the truth: J and F as DAVIS defines them, and Dice.

  blr-keras evaluate --prediction=runs/clip/masks --truth=truth/ --exclude_frames=4,29,64

Given two folders of volumes or clips, it pairs them by name, and gives Dice by class and by case.
"""

import json
from pathlib import Path
from typing import Any

from absl import logging

from blr_keras import data, evaluation
from blr_keras.cli import options
from blr_keras.data import cases, dataset_json
from blr_keras.data.formats.registry import is_volume
from blr_keras.errors import InputError
from blr_keras.evaluation.by_case import DiceTable

FLAGS, _define = options.new_flags()
_define.path("prediction", None, "A folder of predicted masks, or a predicted volume.")
_define.path("truth", None, "The true masks, for all slices or for some.")
_define.numbers("exclude_frames", None, "Slices to leave out, counted from 0: the labelled ones.")
_define.integer("label_axis", 0, "The axis whose slices are scored.", lower_bound=0, upper_bound=2)
options.define_placing(_define)
options.define_layout(_define)
_define.bool("json", False, "Print JSON in place of a table.")


def main() -> None:
    options.require(FLAGS, "prediction", "truth")
    if cases.is_collection(FLAGS.truth):
        _all_in_folder()
        return
    scores = _scores(_masks(FLAGS.prediction), FLAGS.truth)
    if FLAGS.json:
        print(json.dumps(scores.to_json(), indent=2))
        return
    print(f"{'Object':<8}{'J':>8}{'F':>8}{'Dice':>8}")
    rows: list[tuple[object, Any]] = [*scores.objects.items(), ("Mean", scores)]
    for name, row in rows:
        print(f"{name!s:<8}{row.j:8.4f}{row.f:8.4f}{row.dice:8.4f}")
    print(f"Two-class IoU {scores.two_class_iou:.4f}; {scores.frames} slices scored.")


def _all_in_folder() -> None:
    if not cases.is_collection(FLAGS.prediction):
        raise InputError(
            f"{FLAGS.truth} holds the truth for several inputs, but {FLAGS.prediction} is no "
            "folder with their predictions. Give both as folders, or both for one input."
        )
    found = cases.find(FLAGS.prediction, FLAGS.truth, channels=1)
    truths = cases.pair(found, FLAGS.truth, strays=True)
    unpaired = len(found) - len(truths), len(cases.find(FLAGS.truth, FLAGS.truth)) - len(truths)
    if any(unpaired):
        logging.warning("Left out: %d predictions without truth, %d truths without one.", *unpaired)
    scores = {c.name: _scores(c.files[0], truths[c.name]) for c in found if c.name in truths}
    rows = {name: {id_: x.dice for id_, x in s.objects.items()} for name, s in scores.items()}
    table = DiceTable(rows, dataset_json.beside(FLAGS.truth).names)
    if FLAGS.json:
        inputs = {name: each.to_json() for name, each in scores.items()}
        print(json.dumps({**table.to_json(), "inputs": inputs}, indent=2))
    else:
        print(*table.lines(), sep="\n")


def _scores(prediction: Path, truth: Path) -> evaluation.Scores:
    return evaluation.evaluate(
        prediction,
        truth,
        exclude=FLAGS.exclude_frames or (),
        axis=FLAGS.label_axis,
        segy_bytes=options.segy_bytes(FLAGS),
        axes=FLAGS.axes,
        rules=data.LabelRules(first_frame=FLAGS.first_frame, transpose=FLAGS.transpose_labels),
    )


def _masks(path: Path) -> Path:
    """The `masks` folder of a volume stands for the one file in it."""
    held = [entry for entry in path.glob("*") if not entry.name.startswith(".")]
    return held[0] if len(held) == 1 and held[0].suffix != ".png" and not is_volume(path) else path
