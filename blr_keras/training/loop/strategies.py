"""Running `fit` on one device, on several, or on several machines."""

import os
from collections.abc import Sequence

import keras
import tensorflow as tf

from blr_keras.errors import InputError
from blr_keras.training.examples.batches import Batches, as_dataset
from blr_keras.training.loop import side_by_side
from blr_keras.training.settings import Settings


def create(name: str, settings: Settings) -> tf.distribute.Strategy:
    """Call this before any other TensorFlow operation: workers can only connect at start-up."""
    if name == "single":
        return tf.distribute.get_strategy()
    if name == "mirrored":
        devices = tf.config.list_logical_devices("GPU") or tf.config.list_logical_devices("CPU")
        return tf.distribute.MirroredStrategy(devices)
    hint = "--strategy=multi_worker reads the cluster and this task from TF_CONFIG"
    if "TF_CONFIG" not in os.environ:
        raise InputError(f"{hint}, which is not set. Set it on each worker.")
    if settings.size == "auto":
        raise InputError("With --size=auto, each worker might pick its own size. Give --size.")
    if settings.minutes:
        raise InputError("With --minutes, each worker might pick its own steps. Give --steps.")
    try:
        return tf.distribute.MultiWorkerMirroredStrategy()
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{hint}, which is not valid: {error}") from error


def is_chief(strategy: tf.distribute.Strategy) -> bool:
    return not _has_workers(strategy) or strategy.extended.should_checkpoint


def fit(
    model: keras.Model,
    batches: Batches,
    steps: range,
    callbacks: Sequence[keras.callbacks.Callback],
    splits: bool = False,
) -> None:
    """Takes one batch for each of `steps`, which the callbacks see as epochs.

    If it `splits`, a lone CPU takes the examples of a batch side by side.
    """
    is_alone = model.distribute_strategy is tf.distribute.get_strategy()
    if splits and is_alone and not tf.config.get_visible_devices("GPU"):
        side_by_side.fit(model, batches, steps, callbacks)
        return
    dataset = as_dataset(batches, steps.start)
    model.make_train_function(force=True)  # A trace for another phase's shapes would be generic.
    if _has_workers(model.distribute_strategy):
        _fit_on_workers(model, dataset, steps, callbacks)
        return
    model.fit(
        dataset,
        initial_epoch=steps.start,
        epochs=steps.stop,
        steps_per_epoch=1,
        shuffle=False,
        callbacks=list(callbacks),
        verbose=0,
    )


def _has_workers(strategy: tf.distribute.Strategy) -> bool:
    return isinstance(strategy, tf.distribute.MultiWorkerMirroredStrategy)


def _fit_on_workers(
    model: keras.Model,
    dataset: tf.data.Dataset,
    steps: range,
    callbacks: Sequence[keras.callbacks.Callback],
) -> None:
    """Keras 3's own `fit` fails under this strategy (keras-team/keras#20585)."""
    strategy = model.distribute_strategy
    batches = iter(strategy.experimental_distribute_dataset(dataset))
    hooks = keras.callbacks.CallbackList(list(callbacks), model=model, epochs=steps.stop)

    @tf.function(autograph=False)
    def take_step(batches: tf.distribute.DistributedIterator, rank: int) -> None:
        del rank  # It is here so that each rank gets its own trace.
        strategy.run(model.train_step, args=(next(batches),))

    hooks.on_train_begin()
    for step in steps:
        model.reset_metrics()
        hooks.on_epoch_begin(step)
        take_step(batches, model.rank)
        hooks.on_epoch_end(step, model.get_metrics_result())
    hooks.on_train_end()
