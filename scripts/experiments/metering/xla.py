"""The memory that XLA assigns to a training step. It only compiles, so any size is quick.

  python -m scripts.experiments.metering.xla 72x240x424 COARSENINGS reversible:1 stored:1

Each last argument is a gradient and a depth, as a multiple of the paper's. The operations are those
for a GPU, but without one, the buffers are those of XLA's CPU backend.
"""

import os
import re
import sys
import tempfile
from pathlib import Path
from unittest import mock

from scripts.experiments.metering.case import Case


def assigned_states(case: Case, gradient: str, dumps: Path) -> float:
    """All buffers of one step, with its input, weights and optimizer, in states."""
    import keras
    import tensorflow as tf

    from blr_keras.ops import graph
    from scripts.experiments.metering import with_tensorflow

    stack, _ = with_tensorflow.our_stack(case, gradient)
    model = keras.Sequential([keras.Input((*case.shape, 6)), stack])
    model.compile("adam", with_tensorflow.loss)
    model.optimizer.build(model.trainable_variables)
    step = tf.function(lambda *data: model.train_step(data), autograph=False, jit_compile=True)
    data = [tf.zeros((1, *case.shape, channels)) for channels in (6, 1)]
    with mock.patch.object(graph, "on_gpu", lambda: True):
        step.experimental_get_compiler_ir(*data)(phase="optimized_hlo")
    report = max(dumps.glob("*buffer-assignment.txt")).read_text()
    sizes = re.findall(r"^allocation \d+: size (\d+)", report, re.MULTILINE)
    return sum(map(int, sizes)) / case.state_bytes


def main(shape: str, coarsenings: str, *networks: str) -> None:
    with tempfile.TemporaryDirectory() as dumps:
        os.environ["XLA_FLAGS"] = f"--xla_dump_to={dumps}"
        for network in networks:
            gradient, repeats = network.split(":")
            sizes = tuple(map(int, shape.split("x")))
            case = Case(sizes, repeats=int(repeats), coarsenings=int(coarsenings))
            states = assigned_states(case, gradient, Path(dumps))
            print(f"{gradient}, {len(case.architecture.levels)} steps: {states:.2f} states")


if __name__ == "__main__":
    main(*sys.argv[1:])
