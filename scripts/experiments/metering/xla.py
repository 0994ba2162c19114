"""The memory that XLA assigns to a training step. It only compiles, so any size is quick.

  python -m scripts.experiments.metering.xla 72x240x424 COARSENINGS reversible:1 stored:1

Each last argument is a gradient and a depth, as a multiple of the paper's. The operations are those
for a GPU, but without one, the buffers are those of XLA's CPU backend.
"""

import contextlib
import os
import re
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from scripts.experiments.metering.case import Case


@contextlib.contextmanager
def dumping() -> Iterator[Path]:
    """A folder for XLA's reports. XLA reads its flags once, so enter this before it first runs."""
    with tempfile.TemporaryDirectory() as dumps:
        os.environ["XLA_FLAGS"] = f"--xla_dump_to={dumps}"
        yield Path(dumps)


def assigned_bytes(
    model: Any, shapes: Sequence[Sequence[int]], dumps: Path, is_free: bool = False
) -> int:
    """All buffers of a compiled model's step, with its data, weights and optimizer.

    Args:
        model: It has been built, and so has its optimizer.
        shapes: Those of the input and the targets, with three spatial axes.
        dumps: What `dumping` gave.
        is_free: Whether the step is traced for any batch and spatial size.
    """
    import tensorflow as tf

    from blr_keras.ops import graph

    specs = [tf.TensorSpec([None] * 4 + list(shape[4:]) if is_free else shape) for shape in shapes]
    step = tf.function(lambda *data: model.train_step(data), specs, False, jit_compile=True)
    with graph.made_for("gpu"):
        step.experimental_get_compiler_ir(*map(tf.zeros, shapes))(stage="optimized_hlo")
    report = max(dumps.glob("*buffer-assignment.txt")).read_text()
    return sum(map(int, re.findall(r"^allocation \d+: size (\d+)", report, re.MULTILINE)))


def assigned_states(case: Case, gradient: str, dumps: Path) -> float:
    """`assigned_bytes` for a bare stack, in states."""
    import keras

    from scripts.experiments.metering import with_tensorflow

    stack, _ = with_tensorflow.our_stack(case, gradient)
    model = keras.Sequential([keras.Input((*case.shape, 6)), stack])
    model.compile("adam", with_tensorflow.loss)
    model.optimizer.build(model.trainable_variables)
    shapes = [(1, *case.shape, channels) for channels in (6, 1)]
    return assigned_bytes(model, shapes, dumps) / case.state_bytes


def main(shape: str, coarsenings: str, *networks: str) -> None:
    with dumping() as dumps:
        for network in networks:
            gradient, repeats = network.split(":")
            sizes = tuple(map(int, shape.split("x")))
            case = Case(sizes, repeats=int(repeats), coarsenings=int(coarsenings))
            states = assigned_states(case, gradient, dumps)
            print(f"{gradient}, {len(case.architecture.levels)} steps: {states:.2f} states")


if __name__ == "__main__":
    main(*sys.argv[1:])
