"""Whether the slices that the viewer asks to check are the better ones to label.

  python scripts/experiments/corrections.py --inputs=clip1,clip2 --truths=masks1,masks2 \
      --output_dir=runs/corrections

Each clip gets the viewer's run on three true masks. Then it gets three more, either where "Next
slice to check" points or evenly spaced, and the viewer's second run. Both are scored on all frames
but the first three, as the user gets them, and on those that neither was given.
"""

import collections
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path

sys.path.insert(0, str(Path(__file__).absolute().parents[2]))

from blr_keras import data, evaluation
from blr_keras.cli import options
from blr_keras.cli.main import run
from blr_keras.errors import InputError
from blr_keras.runs import folder, inputs
from blr_keras.viewer.painting.drawing import Drawing
from blr_keras.viewer.painting.rounds import Round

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
    for path, truth in zip(FLAGS.inputs, FLAGS.truths, strict=True):
        source = data.open_volume(path)
        rows[inputs.name_source(source)] = _scores(source, Path(truth))
    rows["Mean"] = list(map(statistics.fmean, zip(*rows.values(), strict=True)))
    print(
        "| Clip | First run | Evenly spaced | Chosen | The same, on frames that neither had | | |"
    )
    print(f"{'|---' * 7}|")
    for name, scores in rows.items():
        print(f"| {name} | {' | '.join(f'{j:.3f}' for j in scores)} |")


def _scores(source: data.Source, truth: Path) -> list[float]:
    first = inputs.choose_label_frames(source)
    start = _run(source, truth, first, None)
    even = [source.shape[0] * share // (_MORE + 1) for share in range(1, _MORE + 1)]
    chosen = evaluation.suggest_slices(start.read_uncertainty(), first, _MORE)
    runs = [start, *(_run(source, truth, first + more, start) for more in (even, chosen))]
    return [
        evaluation.evaluate(each.path / folder.MASKS, truth, exclude=excluded).j
        for excluded in (first, sorted({*first, *even, *chosen}))
        for each in runs
    ]


def _run(source: data.Source, truth: Path, frames: Sequence[int], earlier: Round | None) -> Round:
    labels = data.read_labels(truth, source, data.LabelRules(frames, axis=0))
    drawn = Drawing(source.shape, labels).snapshot()
    path = (
        FLAGS.output_dir.absolute()
        / inputs.name_source(source)
        / "-".join(map(str, sorted(frames)))
    )
    this = Round(path, FLAGS.recipe, 0, drawn.label_map.ids, drawn.digest)
    if Round.open(path) != this:
        process = this.start(source, drawn, earlier)
        collections.deque(process.receive(), maxlen=0)
        if not Round.open(path):
            raise InputError(f"Training did not finish. Its log is {process.log}.")
    return this


if __name__ == "__main__":
    sys.exit(run(sys.modules[__name__], sys.argv[1:], "python scripts/experiments/corrections.py"))
