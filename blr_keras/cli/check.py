"""Shows how train would read an input and its labels, in a second or two.

  blr-keras check --input=clip.mp4 --labels=masks/ --preview=preview.png

It prints the axes and spacing, which mask goes to which slice, the classes, and any warnings.
"""

import collections
import json
import math
from collections.abc import Sequence

from blr_keras import evaluation
from blr_keras.cli import input_flags, options
from blr_keras.errors import InputError
from blr_keras.evaluation.views import printable
from blr_keras.runs import held_warnings, inputs, summary
from blr_keras.training.case import Case
from blr_keras.training.planning.recipes import pick_recipe
from blr_keras.training.recipe import RECIPES
from blr_keras.training.request import Request

_MAX_DECODED_BYTES = 64 * 2**20

FLAGS, _define = options.new_flags()
input_flags.define_all(_define)
_define.path("preview", None, "A .png file for the labelled slices, with their labels on top.")
_define.bool("json", False, "Print JSON, with every pair and every warning.")
_define.bool("overwrite", False, "Replace an earlier preview.")


def main() -> None:
    options.require(FLAGS, "input", "labels")
    _check_preview_path()
    with held_warnings.holding() as held:
        cases = input_flags.open_all(FLAGS, Request())
        recipe = RECIPES[pick_recipe(cases, Request())]
        cases = inputs.reconcile(cases, any_axis=recipe.takes_any_geometry)
        is_decoded = _decode_if_small(cases)
        if FLAGS.preview:
            labelled = [(case.source, case.labels) for case in cases if case.labels.slices]
            evaluation.write_preview(FLAGS.preview, labelled)
        every, shown = held.messages(), held.take()
    if FLAGS.json:
        described = summary.to_json(cases) | {"all_decoded": is_decoded, "warnings": every}
        print(json.dumps(described, indent=2))
        return
    print(*summary.describe(cases), sep="\n")
    print(*[f"Warning: {printable(message)}" for message in shown] or ["No warnings."], sep="\n")
    if not is_decoded:
        print("To be quick, this did not decode every frame. train does, before it starts.")
    if FLAGS.preview:
        print(f"The preview is {FLAGS.preview}")


def _check_preview_path() -> None:
    if not (path := FLAGS.preview):
        return
    if path.suffix.lower() != ".png" or path.is_dir():
        raise InputError("--preview writes a .png file. Give it that extension.")
    read = [*FLAGS.input, *FLAGS.labels, *(FLAGS.truth or ())]
    if any(each.resolve() in (path.resolve(), path.resolve().parent) for each in read):
        raise InputError(f"{path} would be taken for a frame or a mask. Write it elsewhere.")
    if path.exists() and not FLAGS.overwrite:
        raise InputError(f"{path} exists. Pass --overwrite to replace it, or choose another path.")


def _decode_if_small(cases: Sequence[Case]) -> bool:
    """Only decoding finds a truncated file, or NaN."""
    sources = [case.source for case in cases]
    if sum(math.prod(each.shape) * each.dtype.itemsize for each in sources) > _MAX_DECODED_BYTES:
        return False
    for source in sources:
        collections.deque(source.frames(), maxlen=0)
    return True
