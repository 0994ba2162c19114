"""Times a step of stock `fit` on the paper's network, and measures its peak memory (Linux).

  python scripts/experiments/benchmark.py --shapes=72x240x424 --state_dtypes=float32,float16

Each row runs in a fresh process, for which this sets no variable but Keras's backend. The lists
give every combination. With `--steps=0` it only compiles, and gives the buffers that XLA assigns.
"""

import dataclasses
import itertools
import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).absolute().parents[2]))

from blr_keras.cli import options
from blr_keras.cli.main import run
from blr_keras.errors import InputError
from blr_keras.models.architecture import PAPER_WIDTH
from blr_keras.models.block_kinds import BLOCKS
from blr_keras.training.request import PRECISIONS, parse_numbers
from scripts.experiments.metering.case import Case
from scripts.experiments.metering.worker import CONTENDERS, Result, measure

FLAGS, _define = options.new_flags()
_define.list("contenders", "reversible", "; ".join(map(": ".join, CONTENDERS.items())))
_define.enum("backend", "tensorflow", ["tensorflow", "jax", "torch"], "Keras's backend.")
_define.list("shapes", "72x120x224", "The spatial sizes.")
_define.numbers("ranks", "8", "The block ranks.")
_define.numbers("repeats", "1", "How many times as deep as the paper's network.")
_define.numbers("coarsenings", "3", "The numbers of coarsenings.")
_define.list("state_dtypes", "float32", "The types of the stored states.")
_define.integer("width", PAPER_WIDTH, "The channels at level 0.", lower_bound=1)
_define.enum("block", "blr", list(BLOCKS), "The layer of each step.")
_define.enum("precision", "float32", PRECISIONS, "The Keras dtype policy.")
_define.integer("bands", 3, "The input's channels.", lower_bound=1)
_define.integer("classes", 2, "The number of classes.", lower_bound=2)
_define.integer("steps", 2, "Steps in each process; the quickest counts.", lower_bound=0)
_define.path("record", None, "A file to add each result to, as a line of JSON, for figure_1.py.")

HEADING = (
    "| Contender | Shape | Steps | Coarsenings | Rank | States in | Peak, MB | Peak, states | "
    f"Planned, states | Seconds | Processor seconds | First step |\n{'|---' * 12}|"
)


def main() -> None:
    if unknown := set(FLAGS.contenders) - set(CONTENDERS):
        raise InputError(f"There is no contender {min(unknown)}. Choose from {list(CONTENDERS)}.")
    if not FLAGS.steps and (FLAGS.backend == "torch" or "plain_torch" in FLAGS.contenders):
        raise InputError("--steps=0 asks XLA, which PyTorch does not use. Take a step or more.")
    shapes, stride = [parse_numbers(x) or () for x in FLAGS.shapes], 2 ** max(FLAGS.coarsenings)
    if any(len(shape) != 3 or any(not n or n % stride for n in shape) for shape in shapes):
        raise InputError(f"--shapes takes three multiples of {stride} each, such as 72x120x224.")
    print(HEADING)
    lists = shapes, FLAGS.ranks, FLAGS.repeats, FLAGS.coarsenings, FLAGS.state_dtypes
    for shape, rank, repeats, coarsenings, stored, name in itertools.product(
        *lists, FLAGS.contenders
    ):
        others = FLAGS.width, FLAGS.block, stored, FLAGS.precision, FLAGS.bands, FLAGS.classes
        case = Case(shape, rank, repeats, coarsenings, *others)
        result = measure(name, case, FLAGS.steps, FLAGS.backend)
        print(format_row(name, case, result), flush=True)
        if FLAGS.record:
            row = {
                "contender": name,
                "case": dataclasses.asdict(case),
                **dataclasses.asdict(result),
            }
            FLAGS.record.parent.mkdir(parents=True, exist_ok=True)
            with FLAGS.record.open("a") as file:
                print(json.dumps(row), file=file)


def format_row(name: str, case: Case, result: Result) -> str:
    """Returns a row under `HEADING`. XLA's buffers and a GPU's peak include data and weights."""
    is_total = result.on_gpu or not result.seconds
    memory = case.plan("gpu" if is_total else "cpu").costs()["reversible"]
    planned = memory.total if is_total else memory.expected_peak
    times = (
        [min(result.seconds), min(result.processor_seconds), result.seconds[0]]
        if result.seconds
        else []
    )
    cells = [
        *(name, "x".join(map(str, case.shape)), len(case.architecture.levels)),
        *(case.coarsenings, case.rank, case.state_dtype, f"{result.peak_bytes / 1e6:.0f}"),
        f"{result.peak_bytes / case.state_bytes:.2f}",
        f"{planned / case.state_bytes:.2f}" if name == "reversible" else "",
        *([f"{seconds:.2f}" for seconds in times] or [""] * 3),
    ]
    return f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    sys.exit(run(sys.modules[__name__], sys.argv[1:], "python scripts/experiments/benchmark.py"))
