import threading
import types

import keras
import numpy as np
import pytest

from blr_keras.imaging import thread_pool
from blr_keras.training import networks
from blr_keras.training.loop.steps import StepLoop
from tests.tiny import TINY


@pytest.mark.parametrize("precision", ["float32", "mixed_float16"])
@pytest.mark.slow
def test_both_step_functions_take_the_steps_that_keras_takes(precision):
    rng, recipe = np.random.default_rng(0), TINY["slices"]
    volumes = np.float32(rng.normal(size=(4, 3, 1, 8, 8, 2)))
    targets = np.eye(2, dtype=np.float32)[rng.integers(2, size=(4, 3, 1, 8, 8))]
    batches = types.SimpleNamespace(
        shapes=[volumes.shape[1:], targets.shape[1:]],
        draw_batch=lambda step: (volumes[step % 4], targets[step % 4]),
    )
    design = recipe.architecture(2, 2, (4, 4))
    found = []
    for on_threads in (None, False, True):
        keras.utils.set_random_seed(0)
        model = networks.build(design, 2, recipe.optimization, precision)
        history = keras.callbacks.History()
        before = np.concatenate([weight.ravel() for weight in model.get_weights()])
        if on_threads is None:
            history.history["loss"] = [
                model.reset_metrics() or model.train_on_batch(*batch)
                for batch in zip(volumes, targets, strict=True)
            ]
        else:
            StepLoop(model, on_threads=on_threads).run(batches, range(4), [history])
        after = np.concatenate([weight.ravel() for weight in model.get_weights()])
        found.append((np.array(history.history["loss"]), after - before))
    for stock, *ours in zip(*found, strict=True):
        assert max(np.linalg.norm(each - stock) for each in ours) < 0.02 * np.linalg.norm(stock)


def test_threads_run_at_once_keep_the_order_and_read_only_a_little_ahead():
    both, taken = threading.Barrier(thread_pool.COUNT, timeout=60), []

    def double(number):
        both.wait()
        return 2 * number

    numbers = (taken.append(number) or number for number in range(10))
    for number, result in enumerate(thread_pool.map_ahead(double, numbers)):
        assert result == 2 * number and len(taken) <= number + thread_pool.COUNT + 1
    assert number == 9
