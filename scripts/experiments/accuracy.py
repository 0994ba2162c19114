"""Scores the recipe that `train` picks beside what a user might pick instead, on the same labels.

  python scripts/experiments/accuracy.py --davis_dir=DAVIS --output_dir=runs/accuracy
  python scripts/experiments/accuracy.py --input=scan.nii.gz --truth=labels.nii.gz \
      --label_frames=4,12,20 --output_dir=runs/accuracy

A clip is labelled at 4/72, 29/72 and 64/72 of its length. Its other slices are scored at full size.
The method `parts` takes each part out of the default in turn.
"""

import collections
import hashlib
import statistics
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).absolute().parents[2]))

from blr_keras import data
from blr_keras.cli import options
from blr_keras.cli.main import run
from blr_keras.data.davis_files import DavisFiles
from blr_keras.errors import InputError
from blr_keras.imaging.pretrained.weights import DINOV2, SAM2
from blr_keras.runs import inputs, runtime
from blr_keras.runs.progress_line import ProgressLine
from blr_keras.training.case import Case
from blr_keras.training.planning.recipes import get_recipe
from blr_keras.training.recipe import RECIPES
from blr_keras.training.request import Request
from scripts.experiments.records import once

RESUMPTION = "The same command keeps the finished runs, and does the rest."

_METHODS = (
    *("interpolation", "propagated", "contours", "forest", "dinov2"),
    *("unet", "default", "features", "sam2", "teacher", "parts"),
)
_MEANS = {"j": "Mean J", "f": "Mean F", "dice": "Mean Dice", "expected_j": "Expected J"}

FLAGS, _define = options.new_flags()
_define.path("davis_dir", None, "DAVIS as a zip or folder.")
_define.list("sequences", None, "The DAVIS sequences, if not all.")
_define.path("input", None, "A video or volume, in place of DAVIS.")
_define.path("truth", None, "Its masks for every slice.")
_define.numbers("label_frames", None, "The slices whose masks are the labels.")
_define.integer("label_axis", 0, "The axis of those slices.", lower_bound=0, upper_bound=2)
_define.path("output_dir", None, "The folder for each run's result.")
_define.list("methods", ",".join(_METHODS), "The methods to score.")
_define.numbers("seeds", "0", "Each method runs once for each.")
_define.string("size", "auto", "The working size.")
_define.enum("recipe", "auto", ["auto", *RECIPES], "That of the methods default and features.")
_define.integer("steps", None, "Training steps, if not the recipe's.", lower_bound=1)
_define.string("features", DINOV2.name, "As for train.")
_define.string("teacher", SAM2.name, "As for train. Its results are kept for all settings.")


def main() -> None:
    options.require(FLAGS, "output_dir", "methods", "seeds")
    if unknown := set(FLAGS.methods) - set(_METHODS):
        raise InputError(f"There is no method {min(unknown)}. Choose from {list(_METHODS)}.")
    request = Request(FLAGS.recipe, FLAGS.size, steps=FLAGS.steps)
    if {"dinov2", "features"} & set(FLAGS.methods):
        DINOV2.find(FLAGS.features)
    if {"sam2", "teacher"} & set(FLAGS.methods):
        SAM2.find(FLAGS.teacher)
    openers = dict(_inputs(request))
    runtime.start_tensorflow()
    from blr_keras.runs.teaching import Teaching
    from scripts.experiments.scoring.methods import Contest

    # A result is kept only for the settings that made it.
    paths = [path and path.resolve() for path in (FLAGS.davis_dir, FLAGS.input, FLAGS.truth)]
    asked = paths, FLAGS.label_frames, FLAGS.label_axis, FLAGS.features, FLAGS.teacher, request
    digest = hashlib.sha256(repr((asked, get_recipe(request))).encode()).hexdigest()[:12]
    rows: dict[tuple[str, int], list[dict[str, float]]] = collections.defaultdict(list)
    teaching = Teaching(FLAGS.teacher, FLAGS.output_dir, ProgressLine())
    for name, opener in openers.items():
        contest = cache(lambda opener=opener: Contest(opener(), request, FLAGS.features, teaching))
        for method in FLAGS.methods:
            for seed in FLAGS.seeds:
                work = partial(lambda c, *run: c().run(*run), contest, method, seed)
                found = once(FLAGS.output_dir / digest, f"{name} {method} {seed}", work)
                for row, scores in found.items():
                    rows[row, seed].append(scores)
    _print(list(openers), rows)


def _inputs(request: Request) -> Iterator[tuple[str, Callable[[], Case]]]:
    def opened(source: data.Source, masks: Any) -> Case:
        frames = FLAGS.label_frames or inputs.choose_label_frames(source)
        rules = data.LabelRules(frames, FLAGS.label_axis)
        return inputs.reconcile([inputs.open_case(source, masks, masks, rules, request)])[0]

    def sequence(name: str) -> Case:
        from blr_keras.data.davis import load_sequence

        return opened(*load_sequence(FLAGS.davis_dir, name))

    if not FLAGS.davis_dir:
        options.require(FLAGS, "input", "truth")
        case = opened(data.open_volume(FLAGS.input), FLAGS.truth)
        yield case.name, lambda: case
        return
    available = DavisFiles(FLAGS.davis_dir)
    for name in FLAGS.sequences or sorted(available.sequences):
        available.require(name)
        yield name, partial(sequence, name)


def _print(names: list[str], rows: dict[tuple[str, int], list[dict[str, float]]]) -> None:
    headings = ["Method", "Seed", *names, *_MEANS.values(), "Longest, s"]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for (method, seed), scores in rows.items():
        cells = [method, str(seed), *(f"{each['j']:.3f}" for each in scores)]
        for key in _MEANS:
            values = [each[key] for each in scores if key in each]
            cells.append(f"{statistics.fmean(values):.3f}" if values else "")
        seconds = [f"{each['seconds']:.0f}" for each in scores if "seconds" in each]
        print(f"| {' | '.join(cells)} | {max(seconds, key=float, default='')} |")


if __name__ == "__main__":
    sys.exit(run(sys.modules[__name__], sys.argv[1:], "python scripts/experiments/accuracy.py"))
