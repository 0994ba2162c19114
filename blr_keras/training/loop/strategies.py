"""The `--strategy`: one device, several, or several machines."""

import tensorflow as tf

from blr_keras.errors import InputError
from blr_keras.training.request import Request


def create(name: str, request: Request) -> tf.distribute.Strategy:
    """Returns the strategy. Call it before any TensorFlow operation, or workers cannot connect.

    For several workers, it refuses a request that might give each another plan.
    """
    if name == "single":
        return tf.distribute.get_strategy()
    if name == "mirrored":
        devices = tf.config.list_logical_devices("GPU") or tf.config.list_logical_devices("CPU")
        return tf.distribute.MirroredStrategy(devices)
    if request.size == "auto":
        raise InputError("With --size=auto, each worker might pick its own size. Give --size.")
    if request.minutes:
        raise InputError("With --minutes, each worker might pick its own steps. Give --steps.")
    try:
        return tf.distribute.MultiWorkerMirroredStrategy()
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"TF_CONFIG is not valid: {error}. Correct it on each worker.") from error
