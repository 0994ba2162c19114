"""Measures how bands and classes change the memory of a `Segmenter` under stock `fit` (Linux).

  python scripts/experiments/whole_model.py --shape=64x128x128

Each row runs in a fresh process that returns freed memory to the system, with Keras's own
cross-entropy and accuracy. `--xla` only compiles, and gives the buffers that XLA assigns.
"""

import ctypes
import dataclasses
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).absolute().parents[2]))

import numpy as np

from blr_keras.cli import options
from blr_keras.cli.main import run
from blr_keras.errors import InputError
from blr_keras.models.architecture import Architecture
from blr_keras.models.step_cost import StepCost
from blr_keras.runs import runtime
from blr_keras.training.request import parse_numbers
from scripts.experiments import records
from scripts.experiments.metering import xla
from scripts.experiments.metering.case import Meter

FLAGS, _define = options.new_flags()
_define.string("shape", "64x128x128", "The spatial size.")
_define.bool("xla", False, "Give XLA's buffers for a GPU's operations, with the data.")

_RETURNING_MEMORY = {"TF_ONEDNN_USE_SYSTEM_ALLOCATOR": "1", "MALLOC_MMAP_THRESHOLD_": "4000000"}


@dataclasses.dataclass(frozen=True)
class Row:
    """A task. Sparse labels are three slices, and a free size is unknown to the traced step."""

    bands: int
    classes: int
    is_dense: bool = False
    is_free: bool = False

    def __str__(self) -> str:
        labels, size = "dense" if self.is_dense else "sparse", "free" if self.is_free else "fixed"
        return f"{self.bands} | {self.classes} | {labels} | {size}"

    @property
    def architecture(self) -> Architecture:
        return Architecture(self.classes, levels=(0, 1, 2, 1, 0), width=6)


ROWS = Row(3, 2), Row(100, 2), Row(3, 128), Row(3, 128, True), Row(100, 128, True, True)


def main() -> None:
    shape = parse_numbers(FLAGS.shape) or ()
    if len(shape) != 3 or 0 in shape:
        raise InputError(f"--shape takes three sizes, such as 64x128x128, not {FLAGS.shape!r}.")
    if FLAGS.xla:
        _print_buffers(shape)
        return
    os.environ.update(_RETURNING_MEMORY)
    print("| Bands | Classes | Labels | Size | Peak, states | Ratio | Planned | First step |")
    print("|---" * 8 + "|")
    peaks = []
    for row in ROWS:
        plan = StepCost(row.architecture, shape, channels=row.bands)
        first, peak = np.divide(records.in_fresh_process(measure, row, shape), plan.state_bytes)
        peaks.append(peak)
        planned = plan.costs()["reversible"].expected_peak / plan.state_bytes
        cells = f"{peak:.1f} | {peak / peaks[0]:.2f} | {planned:.1f} | {first:.1f}"
        print(f"| {row} | {cells} |", flush=True)


def measure(row: Row, shape: Sequence[int]) -> list[int]:
    """Returns the growth of resident memory in each of two steps, in bytes.

    The first counts from the end of tracing, and so includes the graph and its optimisation.
    """
    runtime.configure()
    runtime.start_tensorflow(names_device=False)
    import tensorflow as tf

    import blr_keras as blr

    meter, peaks = Meter(), []

    def reset() -> None:
        ctypes.CDLL(None).malloc_trim(0)  # A step would otherwise reuse freed pages uncounted.
        meter.reset()

    class Metered(blr.Segmenter):
        def train_step(self, data: tuple) -> dict:
            logs = super().train_step(data)
            reset()
            return logs

    rng = np.random.default_rng(0)
    volume = rng.random((1, *shape, row.bands), np.float32)
    labels = rng.integers(row.classes, size=(1, *shape), dtype=np.uint8)
    if not row.is_dense:
        labels[:, np.setdiff1d(range(shape[0]), np.arange(1, 6, 2) * shape[0] // 6)] = 255
    dataset = tf.data.Dataset.from_tensors((volume, labels))
    if row.is_free:  # A dataset has the shapes that all its parts share.
        other = np.zeros((0, 0, 0, 0, row.bands), np.float32)
        others = tf.data.Dataset.from_tensors((other, other[..., 0].astype(np.uint8)))
        dataset = dataset.concatenate(others).take(1)
    model = _compiled(Metered, row)
    for _ in range(2):
        model.fit(dataset, verbose=0, shuffle=False)
        peaks.append(meter.peak_bytes())
        reset()
    return peaks


def _print_buffers(shape: Sequence[int]) -> None:
    with xla.dumping() as dumps:
        runtime.start_tensorflow(names_device=False)
        import blr_keras as blr

        print("| Bands | Classes | Labels | Size | Assigned, MB | Planned, MB |")
        print("|---" * 6 + "|")
        for row in ROWS:
            model, shapes = _compiled(blr.Segmenter, row), [(1, *shape, row.bands), (1, *shape)]
            model.build(shapes[0])
            model.optimizer.build(model.trainable_variables)
            assigned = xla.assigned_bytes(model, shapes, dumps, row.is_free)
            planned = StepCost(row.architecture, shape, "gpu", row.bands).step_peak_bytes
            print(f"| {row} | {assigned / 1e6:.0f} | {planned / 1e6:.0f} |", flush=True)


def _compiled(kind: type, row: Row) -> Any:
    import keras

    model = kind(**dataclasses.asdict(row.architecture))
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True, ignore_class=255)
    model.compile("adam", loss, metrics=["accuracy"], jit_compile=False)
    return model


if __name__ == "__main__":
    sys.exit(run(sys.modules[__name__], sys.argv[1:], "python scripts/experiments/whole_model.py"))
