"""The step loop, which is the same for every network, phase and kind of device."""

import functools
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import keras

from blr_keras.imaging import thread_pool
from blr_keras.training.loop import step_functions
from blr_keras.training.sampling.sampler import PatchSampler


class StepLoop:
    """Trains one compiled model. Phases with batches of one shape share the traced graphs.

    Args:
        model: The network. Its distribution strategy decides where the steps run.
        shards: Whether the replicas split each patch, rather than the batch.
        on_threads: Whether a CPU may give each patch a thread. Batch normalisation forbids that.
    """

    def __init__(self, model: keras.Model, shards: bool = False, on_threads: bool = True) -> None:
        self._model = model
        on_shards = step_functions.OnShards(model) if shards else None
        self._step_function_for = functools.cache(
            lambda shapes: on_shards or step_functions.choose(model, shapes, on_threads)
        )

    def run(
        self, sampler: PatchSampler, steps: range, callbacks: Sequence[keras.callbacks.Callback]
    ) -> None:
        """Takes one batch for each of `steps`, which the callbacks see as epochs."""
        draws_ahead = step_functions.is_small(sampler.shapes)  # A large batch would cost memory.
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
