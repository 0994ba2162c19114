"""Training on a CPU with each example of a batch on a thread of its own.

The next batch is drawn by whichever thread comes free first, and so mostly beside the update.
"""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import keras
import tensorflow as tf

from blr_keras.imaging import thread_pool
from blr_keras.training.examples.batches import Batches, are_small


def fit(
    model: keras.Model,
    batches: Batches,
    steps: range,
    callbacks: Sequence[keras.callbacks.Callback],
) -> None:
    """As `strategies.fit`. The gradients are added in order, so the result never varies."""

    def draw(step: int) -> list[list[tf.Tensor]]:
        examples = zip(*batches.batch(step), strict=True)
        return [[tf.constant(x[None]) for x in example] for example in examples]

    traced = functools.cache(lambda _rank: _gradient_function(model, batches))
    update, draws_ahead = None, are_small(batches)
    hooks = keras.callbacks.CallbackList(list(callbacks), model=model, epochs=steps.stop)
    hooks.on_train_begin()
    with ThreadPoolExecutor(thread_pool.cores()) as pool:
        coming = None
        for step in steps:
            hooks.on_epoch_begin(step)
            gradient = traced(model.rank)
            examples = coming.result() if coming else draw(step)
            shares = [pool.submit(gradient, *example) for example in examples]
            del examples
            coming = pool.submit(draw, step + 1) if draws_ahead else None
            update = update or _update_function(model, len(shares))  # Traced while those run.
            loss = update(*(x for share in shares for x in share.result()))
            hooks.on_epoch_end(step, {"loss": float(loss)})
    hooks.on_train_end()


def _gradient_function(model: keras.Model, batches: Batches) -> Callable:
    """From one example to its share of the loss, and then of each weight's gradient."""

    def of_example(volume: tf.Tensor, targets: tf.Tensor) -> list[tf.Tensor]:
        with tf.GradientTape() as tape:
            logits = model(volume, training=True)
            loss = tf.reduce_mean(model.loss(targets, logits)) / batches.shapes[0][0]
            scaled = model.optimizer.scale_loss(loss)
        return [loss, *tape.gradient(scaled, model.trainable_weights)]

    specs = [tf.TensorSpec([1, *shape[1:]]) for shape in batches.shapes]
    return tf.function(of_example, autograph=False).get_concrete_function(*specs)


def _update_function(model: keras.Model, examples: int) -> Callable:
    """Applies the shares of all examples, given one after another, and returns the loss."""
    weights = model.trainable_weights
    specs = [tf.TensorSpec([]), *(tf.TensorSpec(weight.shape) for weight in weights)]

    def update(*shares: tf.Tensor) -> tf.Tensor:
        loss, *gradients = (tf.add_n(shares[i :: len(specs)]) for i in range(len(specs)))
        model.optimizer.apply(gradients, weights)
        return loss

    return tf.function(update, autograph=False).get_concrete_function(*specs * examples)
