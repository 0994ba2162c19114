"""Measures the steps of stock `fit`."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from scripts.experiments.metering import contenders, xla
from scripts.experiments.metering.case import Case, Meter


def run(contender: str, case: Case, steps: int, meter: Meter) -> int:
    """Returns the peak in bytes.

    On a CPU, that is the growth of resident memory from the end of tracing, and so includes the
    graph and its optimisation. On a GPU it is the allocator's peak, with the data and the weights.
    """
    model = contenders.make(contender, case)
    train_step = model.train_step

    def traced_step(*arguments: Any) -> Any:
        logs = train_step(*arguments)
        meter.reset()
        return logs

    if keras.config.backend() != "torch":
        model.train_step = traced_step
    timer = keras.callbacks.LambdaCallback(
        on_train_batch_begin=lambda *_, **__: meter.start_step(),
        on_epoch_end=lambda *_, **__: meter.end_step(),
    )
    history = model.fit(*case.data(), epochs=steps, verbose=0, callbacks=[timer]).history
    if not np.isfinite(history["loss"]).all():
        raise ValueError(f"the loss is {history['loss']}")
    read_gpu = find_gpu_meter()
    return read_gpu() if read_gpu else meter.peak_bytes()


def count_buffers(contender: str, case: Case) -> int:
    """Returns the bytes that XLA assigns to a step, with the data, weights and optimizer."""
    x, y = case.data()
    if keras.config.backend() == "tensorflow":
        with xla.dumping() as dumps:
            return xla.assigned_bytes(contenders.make(contender, case), [x.shape, y.shape], dumps)
    import jax

    model = contenders.make(contender, case)
    groups = model.trainable_variables, model.non_trainable_variables, model.optimizer.variables
    state = tuple([v.value for v in group] for group in (*groups, model.metrics_variables))
    found = (
        jax.jit(model.train_step, donate_argnums=0).lower(state, (x, y)).compile().memory_analysis()
    )
    return found.temp_size_in_bytes + found.argument_size_in_bytes


def find_gpu_meter() -> Callable[[], int] | None:
    """Returns what reads the allocator's peak, if the backend sees a GPU."""
    if keras.config.backend() == "torch":
        from scripts.experiments.metering import with_torch

        return with_torch.find_gpu_meter()
    if keras.config.backend() == "jax":
        import jax

        device = jax.devices()[0]
        return (
            (lambda: device.memory_stats()["peak_bytes_in_use"])
            if device.platform == "gpu"
            else None
        )
    import tensorflow as tf

    has_gpu = tf.config.get_visible_devices("GPU")
    return (lambda: tf.config.experimental.get_memory_info("GPU:0")["peak"]) if has_gpu else None
