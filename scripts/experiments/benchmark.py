"""Times a training step of the paper's network and measures its peak memory (Linux).

Each contender runs in a fresh process, on the same weights and input, and their gradients must
agree. Lists of shapes, ranks, repeats and coarsenings give every combination.

  python scripts/experiments/benchmark.py --shapes=72x120x224 --contenders=reversible,plain
"""

import dataclasses
import itertools
import json
import sys
import timeit
from pathlib import Path

sys.path.insert(0, str(Path(__file__).absolute().parents[2]))

import numpy as np
from absl import logging

from blr_keras.cli import options
from blr_keras.cli.main import run
from blr_keras.errors import InputError
from blr_keras.models.architecture import PAPER_WIDTH
from blr_keras.models.step_cost import StepCost
from blr_keras.runs import runtime
from blr_keras.training.request import parse_numbers
from scripts.experiments.metering.case import Case
from scripts.experiments.metering.worker import FRAMEWORKS, Result, measure

FLAGS, _define = options.new_flags()
_define.list("contenders", "reversible,plain,recompute", f"Any of {', '.join(FRAMEWORKS)}.")
_define.list("shapes", "72x120x224", "The spatial sizes.")
_define.numbers("ranks", "8", "The block ranks.")
_define.numbers("repeats", "1", "How many times as deep as the paper's network.")
_define.numbers("coarsenings", "3", "The numbers of coarsenings.")
_define.integer("width", PAPER_WIDTH, "The state's channels at level 0.", lower_bound=1)
_define.path("record", None, "A file to add each result to, as a line of JSON, for figure_1.py.")
_define.integer("steps", 2, "Steps in each process; the quickest counts.", lower_bound=1)
_define.integer("rounds", 1, "How often all take their turn; the quickest counts.", lower_bound=1)

_PROBE = Case((24, 24, 24), coarsenings=1)
_MATRIX = 4096
_STOCK = ("plain", "recompute")
_HEADINGS = (
    "Contender | Shape | Steps | Coarsenings | Rank | Seconds | Time ratio | "
    "Processor time ratio | Share of peak rate | "
    "Peak, states | Peak ratio | Planned, states | Gradient difference"
)


def main() -> None:
    if unknown := set(FLAGS.contenders) - set(FRAMEWORKS):
        raise InputError(f"There is no contender {min(unknown)}. Choose from {list(FRAMEWORKS)}.")
    shapes = [parse_numbers(shape) or () for shape in FLAGS.shapes]
    total_stride = 2 ** max(FLAGS.coarsenings)
    if any(
        len(shape) != 3 or any(not size or size % total_stride for size in shape)
        for shape in shapes
    ):
        raise InputError(
            f"--shapes takes three multiples of {total_stride} each, such as 72x120x224."
        )
    if FLAGS.record:
        FLAGS.record.parent.mkdir(parents=True, exist_ok=True)
    stock_onednn = bool(set(_STOCK) & set(FLAGS.contenders)) and _onednn_helps_stock_operations()
    sweeps = itertools.product(shapes, FLAGS.ranks, FLAGS.repeats, FLAGS.coarsenings)
    cases = [dataclasses.replace(Case(*sweep), width=FLAGS.width) for sweep in sweeps]
    rate, best = 0.0, dict[tuple[Case, str], Result]()
    for _ in range(FLAGS.rounds):
        rate = max(rate, _matrix_product_rate())
        for case, name in itertools.product(cases, FLAGS.contenders):
            result = measure(name, case, FLAGS.steps, stock_onednn or name not in _STOCK)
            logging.info("%s on %s: %.1f s.", name, case, result.seconds)
            _record(name, case, result)
            best[case, name] = min(result, best.get((case, name), result), key=lambda r: r.seconds)
    print(f"A large matrix product runs at {rate / 1e9:.0f} GFLOP/s.\n")
    print(f"| {_HEADINGS} |\n{'|---' * (_HEADINGS.count('|') + 1)}|")
    for (case, name), result in best.items():
        print(_row(name, case, result, best[case, FLAGS.contenders[0]], rate))


def _record(name: str, case: Case, result: Result) -> None:
    if FLAGS.record:
        row = {"contender": name, "case": dataclasses.asdict(case), **dataclasses.asdict(result)}
        with FLAGS.record.open("a") as file:
            print(json.dumps(row), file=file)


def _onednn_helps_stock_operations() -> bool:
    on, off = (measure("plain", _PROBE, onednn=setting).seconds for setting in (True, False))
    print(f"A small plain step takes {on:.2f} s with oneDNN and {off:.2f} s without.")
    return on < off


def _matrix_product_rate() -> float:
    """Sustained over some seconds, as a step's is."""
    runtime.start_tensorflow()
    import tensorflow as tf

    for gpu in tf.config.list_physical_devices("GPU"):  # The contenders need the memory.
        tf.config.experimental.set_memory_growth(gpu, True)
    matrix = tf.random.normal([_MATRIX, _MATRIX])
    _, *seconds = timeit.repeat(lambda: (matrix @ matrix)[0, 0].numpy(), number=1, repeat=7)
    return 2 * _MATRIX**3 / float(np.mean(seconds))


def _row(name: str, case: Case, result: Result, first: Result, rate: float) -> str:
    """Ratios are to the first contender."""
    gradient, expected = np.array(result.gradient), np.array(first.gradient)
    difference = np.linalg.norm(gradient - expected) / np.linalg.norm(expected)
    if not difference < 1e-2:
        raise InputError(f"{name}'s gradient is off by {difference:.1e}, so its figures are void.")
    plan = StepCost(case.architecture, case.shape, "gpu" if name == "xla" else "cpu")
    cells = [
        *(name, "x".join(map(str, case.shape)), len(case.architecture.levels)),
        *(case.coarsenings, case.rank, f"{result.seconds:.1f}"),
        f"{result.seconds / first.seconds:.2f}",
        f"{result.processor_seconds / first.processor_seconds:.2f}",
        f"{plan.step_operations / result.seconds / rate:.0%}",
        *(f"{result.peak_states:.1f}", f"{result.peak_states / first.peak_states:.2f}"),
        f"{plan.costs()['reversible'].expected_peak / plan.state_bytes:.1f}"
        if name in ("reversible", "xla")
        else "",
        f"{difference:.0e}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    sys.exit(run(sys.modules[__name__], sys.argv[1:], "python scripts/experiments/benchmark.py"))
