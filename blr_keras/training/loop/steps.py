"""The step loop, which is the same for every network, phase and kind of device."""

import math
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import keras

from blr_keras.imaging import thread_pool
from blr_keras.training.loop import step_functions
from blr_keras.training.recipe import Optimization
from blr_keras.training.sampling.sampler import PatchSampler

_SMALL_BATCH = 2**23  # In values. Beside a step on a larger one, the next has no room.


def run(
    model: keras.Model,
    sampler: PatchSampler,
    steps: range,
    callbacks: Sequence[keras.callbacks.Callback],
    optimization: Optimization,
) -> None:
    """Trains a compiled model on one batch for each of `steps`.

    Args:
        model: Its distribution strategy decides where the steps run.
        sampler: Draws the batches.
        steps: Their numbers.
        callbacks: They see each step as an epoch.
        optimization: Says whether a CPU takes a batch's patches in parallel.
    """
    shape = sampler.shapes[0]
    draws_ahead = shape[1] == 1 or math.prod(size or math.inf for size in shape) < _SMALL_BATCH
    hooks = keras.callbacks.CallbackList(list(callbacks), model=model, epochs=steps.stop)
    hooks.on_train_begin()
    with ThreadPoolExecutor(thread_pool.cores()) as pool:
        function = step_functions.choose(model, sampler.shapes, optimization.data_parallel, pool)

        def draw(step: int) -> step_functions.Parts:
            return function.split(*sampler.draw_batch(step))

        next_batch: Future | None = None
        for step in steps:
            hooks.on_epoch_begin(step)
            finish = function.start(next_batch.result() if next_batch else draw(step))
            # Whichever thread comes free first draws it, and so mostly beside the update.
            next_batch = pool.submit(draw, step + 1) if draws_ahead else None
            hooks.on_epoch_end(step, {"loss": finish()})
    hooks.on_train_end()
