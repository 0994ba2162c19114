"""The time and peak memory of a `Segmenter`'s training step, in a fresh process (Linux)."""

import dataclasses
import json
import sys
from collections.abc import Sequence

from blr_keras.models.architecture import Architecture
from blr_keras.models.step_cost import StepCost
from scripts.experiments.metering import worker
from scripts.experiments.metering.case import Meter


def measure(design: Architecture, shape: Sequence[int]) -> dict[str, float]:
    """The quicker of two steps in `seconds`, and their `peak_states`."""
    return worker.in_fresh_process(__name__, design.block, [dataclasses.asdict(design), shape])


def _main(fields: dict, shape: list[int]) -> None:
    import tensorflow as tf

    import blr_keras as blr
    from scripts.experiments.metering import with_tensorflow

    meter, segmenter = Meter(), blr.Segmenter(**fields)
    data = tf.random.normal([1, *shape, 3]), tf.random.normal([1, *shape, 1])
    model = with_tensorflow.Metered(segmenter, (*shape, 3), meter)
    model.compile("adam", with_tensorflow.loss, jit_compile=False)
    with_tensorflow.fit(model, data, 2, meter)
    states = (
        with_tensorflow.peak_bytes(data, meter)
        / StepCost(segmenter.architecture, shape).state_bytes
    )
    print(json.dumps({"seconds": min(meter.seconds), "peak_states": states}))


if __name__ == "__main__":
    _main(*json.loads(sys.argv[1]))
