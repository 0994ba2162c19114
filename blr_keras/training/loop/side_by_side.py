"""Training on a CPU with each example of a batch on a thread of its own."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import keras
import tensorflow as tf

from blr_keras.imaging import lanes


def fit(
    model: keras.Model,
    dataset: tf.data.Dataset,
    steps: range,
    callbacks: Sequence[keras.callbacks.Callback],
) -> None:
    """As `strategies.fit`. The gradients are added in order, so the result never varies."""
    weights, optimizer = model.trainable_weights, model.optimizer
    size = dataset.element_spec[0].shape[0]

    def of_example(volumes: tf.Tensor, targets: tf.Tensor, index: tf.Tensor) -> list[tf.Tensor]:
        with tf.GradientTape() as tape:
            logits = model(volumes[index][None], training=True)
            loss = tf.reduce_mean(model.loss(targets[index][None], logits)) / size
            scaled = optimizer.scale_loss(loss)
        return [loss, *tape.gradient(scaled, weights)]

    @functools.cache
    def traced(rank: int) -> Callable:
        del rank  # It is here so that each rank gets its own trace.
        function = tf.function(of_example, autograph=False)
        return function.get_concrete_function(*dataset.element_spec, tf.TensorSpec([], tf.int32))

    @tf.function(autograph=False)
    def update(shares: list[list[tf.Tensor]]) -> tf.Tensor:
        loss, *gradients = map(tf.add_n, zip(*shares, strict=True))
        optimizer.apply(gradients, weights)
        return loss

    indices = [tf.constant(index) for index in range(size)]
    hooks = keras.callbacks.CallbackList(list(callbacks), model=model, epochs=steps.stop)
    hooks.on_train_begin()
    with ThreadPoolExecutor(min(size, lanes.cores())) as pool:
        for step, batch in zip(steps, dataset, strict=False):
            hooks.on_epoch_begin(step)
            shares = list(pool.map(functools.partial(traced(model.rank), *batch), indices))
            hooks.on_epoch_end(step, {"loss": float(update(shares))})
    hooks.on_train_end()
