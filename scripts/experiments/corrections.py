"""Whether the slices that the viewer asks to check are the better ones to label.

  python scripts/experiments/corrections.py --inputs=clip1,clip2 --truths=masks1,masks2 \
      --output_dir=runs/corrections

Each clip gets the viewer's run on three true masks. Then it gets three more, either where "Next
slice to check" points or evenly spaced, and the viewer's second run. Both are scored on all frames
but the first three, as the user gets them, and on those that neither was given.
"""

import contextlib
import statistics
import sys
import threading
from collections.abc import Sequence
from pathlib import Path

sys.path.insert(0, str(Path(__file__).absolute().parents[2]))

from blr_keras import data, evaluation
from blr_keras.cli import options
from blr_keras.cli.main import run
from blr_keras.errors import InputError
from blr_keras.runs import folder, inputs
from blr_keras.training.request import Request
from blr_keras.viewer.running import messages
from blr_keras.viewer.running.process import TrainingProcess
from blr_keras.viewer.running.runs import Run

RESUMPTION = "The same command keeps the finished runs, and does the rest."

FLAGS, _define = options.new_flags()
_define.list("inputs", None, "Videos or folders of frames.")
_define.list("truths", None, "The masks of every frame of each.")
_define.path("output_dir", None, "The folder for the runs.")
_define.enum("recipe", "quick", ["quick", "slices"], "The recipe of every run.")

_MORE = 3


def main() -> None:
    options.require(FLAGS, "inputs", "truths", "output_dir")
    if len(FLAGS.inputs) != len(FLAGS.truths):
        raise InputError("Give as many --truths as --inputs, in the same order.")
    rows = {}
    with contextlib.closing(TrainingProcess()) as process:
        for path, truth in zip(FLAGS.inputs, FLAGS.truths, strict=True):
            source = data.open_volume(path)
            rows[inputs.name_source(source)] = _scores(process, source, Path(truth))
    rows["Mean"] = list(map(statistics.fmean, zip(*rows.values(), strict=True)))
    print(
        "| Clip | First run | Evenly spaced | Chosen | The same, on frames that neither had | | |"
    )
    print(f"{'|---' * 7}|")
    for name, scores in rows.items():
        print(f"| {name} | {' | '.join(f'{j:.3f}' for j in scores)} |")


def _scores(process: TrainingProcess, source: data.Source, truth: Path) -> list[float]:
    first = inputs.choose_label_frames(source)
    start = _run(process, source, truth, first, None)
    even = [source.shape[0] * share // (_MORE + 1) for share in range(1, _MORE + 1)]
    stored = start.load_masks(inputs.name_source(source))
    assert stored
    chosen = evaluation.suggest_slices(stored.by_slice, first, _MORE)
    runs = [start, *(_run(process, source, truth, first + more, start) for more in (even, chosen))]
    return [
        evaluation.evaluate(each.path / folder.MASKS, truth, exclude=excluded).j
        for excluded in (first, sorted({*first, *even, *chosen}))
        for each in runs
    ]


def _run(
    process: TrainingProcess,
    source: data.Source,
    truth: Path,
    frames: Sequence[int],
    earlier: Run | None,
) -> Run:
    name = inputs.name_source(source)
    path = FLAGS.output_dir.absolute() / name / "-".join(map(str, sorted(frames)))
    if (done := Run.open(path)) and done.recipe == FLAGS.recipe:
        return done
    labels = data.read_labels(truth, source, data.LabelRules(frames, axis=0))
    request = earlier.shorten(Request(FLAGS.recipe)) if earlier else Request(FLAGS.recipe)
    clip, start = messages.Input(name, source.path, {}), earlier.model if earlier else None
    task = messages.Train([clip], [labels], request, start, path, flags=[])
    process.perform(task, threading.Event(), lambda _: None)
    numbers = tuple(range(1, len(labels.label_map.ids) + 1))
    this = Run(path, FLAGS.recipe, 0, labels.label_map, numbers, {name: ""})
    this.finish()
    return this


if __name__ == "__main__":
    sys.exit(run(sys.modules[__name__], sys.argv[1:], "python scripts/experiments/corrections.py"))
