"""The step loop, which is the same for every network, phase and kind of device."""

import functools
import math
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import keras

from blr_keras.imaging import thread_pool
from blr_keras.training.loop import step_functions
from blr_keras.training.sampling.sampler import PatchSampler

_SMALL_BATCH = 2**23  # In values. Larger batches are not drawn ahead, to save memory.


class StepLoop:
    """Trains one compiled model. Phases with batches of one shape share the traced graphs.

    Args:
        model: Its distribution strategy decides where the steps run.
        data_parallel: Whether a CPU takes a batch's patches in parallel.
        shards: Whether the replicas split each patch, rather than the batch.
    """

    def __init__(self, model: keras.Model, data_parallel: bool, shards: bool = False) -> None:
        self._model = model
        on_shards = step_functions.OnShards(model) if shards else None
        self._step_function_for = functools.cache(
            lambda shapes: on_shards or step_functions.choose(model, shapes, data_parallel)
        )

    def run(
        self, sampler: PatchSampler, steps: range, callbacks: Sequence[keras.callbacks.Callback]
    ) -> None:
        """Takes one batch for each of `steps`, which the callbacks see as epochs."""
        shape = sampler.shapes[0]
        draws_ahead = shape[1] == 1 or math.prod(size or math.inf for size in shape) < _SMALL_BATCH
        function = self._step_function_for(tuple(map(tuple, sampler.shapes)))
        draw = functools.partial(function.draw, sampler)
        hooks = keras.callbacks.CallbackList(list(callbacks), model=self._model, epochs=steps.stop)
        hooks.on_train_begin()
        with ThreadPoolExecutor(thread_pool.cores()) as pool:
            next_batch: Future | None = None
            for step in steps:
                hooks.on_epoch_begin(step)
                finish = function.start(next_batch.result() if next_batch else draw(step), pool)
                # Whichever thread comes free first draws it, and so mostly beside the update.
                next_batch = pool.submit(draw, step + 1) if draws_ahead else None
                hooks.on_epoch_end(step, {"loss": finish()})
        hooks.on_train_end()
