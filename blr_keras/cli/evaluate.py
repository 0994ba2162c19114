"""Scores masks against the truth: J and F as DAVIS defines them, and Dice.

blr-keras evaluate --prediction=runs/clip/masks --truth=truth/ --exclude_frames=4,29,64
"""

import json
from pathlib import Path
from typing import Any

from blr_keras import evaluation
from blr_keras.cli import options

FLAGS, _define = options.new_flags()
_define.path("prediction", None, "A folder of predicted masks, or a predicted volume.")
_define.path("truth", None, "The true masks, for all slices or for some.")
_define.numbers("exclude_frames", None, "Slices to leave out, counted from 0: the labelled ones.")
_define.integer("label_axis", 0, "The axis whose slices are scored.", lower_bound=0, upper_bound=2)
options.define_segy_bytes(_define)
_define.bool("json", False, "Print JSON in place of a table.")


def main() -> None:
    options.require(FLAGS, "prediction", "truth")
    scores = evaluation.evaluate(
        _masks(FLAGS.prediction),
        FLAGS.truth,
        exclude=FLAGS.exclude_frames or (),
        axis=FLAGS.label_axis,
        segy_bytes=options.segy_bytes(FLAGS),
    )
    if FLAGS.json:
        print(json.dumps(scores.to_json(), indent=2))
        return
    print(f"{'Object':<8}{'J':>8}{'F':>8}{'Dice':>8}")
    rows: list[tuple[object, Any]] = [*scores.objects.items(), ("Mean", scores)]
    for name, row in rows:
        print(f"{name!s:<8}{row.j:8.4f}{row.f:8.4f}{row.dice:8.4f}")
    print(f"Two-class IoU {scores.two_class_iou:.4f}; {scores.frames} slices scored.")


def _masks(path: Path) -> Path:
    """The `masks` folder of a volume stands for the one file in it."""
    held = [entry for entry in path.glob("*") if not entry.name.startswith(".")]
    return held[0] if len(held) == 1 and held[0].suffix != ".png" else path
