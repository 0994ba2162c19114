"""Tells whether a layer runs for XLA, for a SavedModel or in a step, and checks sizes to suit.

TensorFlow has no public way to ask these questions.
"""

from collections.abc import Sequence

import tensorflow as tf
from tensorflow.python.saved_model import save_context


def for_xla() -> bool:
    return tf.__internal__.get_enclosing_xla_context() is not None


def for_saved_model() -> bool:
    return save_context.in_save_context()


def current_step() -> tf.distribute.ReplicaContext | None:
    """Returns an object that stands for this call of `strategy.run`, as Keras makes for a step."""
    context = tf.distribute.get_replica_context()
    return None if type(context).__name__ == "_DefaultReplicaContext" else context


def in_multiples(x: tf.Tensor, multiples: Sequence[int]) -> tf.Tensor:
    """Returns `x`, with a run-time check that its unknown spatial sizes divide by `multiples`."""
    free = [axis for axis, count in enumerate(multiples) if count > 1 and x.shape[1 + axis] is None]
    if not free:
        return x
    if for_xla():  # It drops assertions, but names the operation that it cannot compile.
        whole = [1, *multiples, 1]
        name = f"pad_the_spatial_sizes_to_multiples_of_{'x'.join(map(str, multiples))}"
        return tf.ensure_shape(tf.reshape(x, tf.shape(x) // whole * whole, name), x.shape)
    sizes = tf.shape(x)[1:-1]
    message = f"The spatial sizes must be multiples of {tuple(multiples)}. Pad the input. Received:"
    check = tf.debugging.Assert(tf.reduce_all(sizes % list(multiples) == 0), [message, sizes])
    with tf.control_dependencies([check]):
        return tf.identity(x)
