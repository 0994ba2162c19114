"""Making a TensorFlow graph safe to call from several threads at once.

Where a graph takes much memory, TensorFlow's memory optimiser turns each sum of three or more terms
into additions to a temporary variable. Calls that overlap then share that variable and fail, and
the terms are added in whichever order they arrive. `tf.config` has no switch for that optimiser,
but a call operation takes a configuration of its own.
"""

from collections.abc import Callable
from typing import Any

import tensorflow as tf


def trace(function: Callable[..., Any], *specs: tf.TensorSpec) -> Callable[..., Any]:
    """Traces a function of tensors, which returns a tensor or a list of them, for those `specs`."""
    concrete = tf.function(function, autograph=False).get_concrete_function(*specs)
    concrete.add_to_graph()
    config = tf.compat.v1.ConfigProto(allow_soft_placement=True)
    rewrites = config.graph_options.rewrite_options
    rewrites.memory_optimization = rewrites.NO_MEM_OPT
    serialized = config.SerializeToString()
    dtypes = [output.dtype for output in concrete.outputs]

    def call(*inputs: tf.Tensor) -> Any:
        results = tf.raw_ops.StatefulPartitionedCall(
            args=[*inputs, *concrete.captured_inputs],
            Tout=dtypes,
            f=concrete,
            config_proto=serialized,
        )
        return tf.nest.pack_sequence_as(concrete.structured_outputs, results)

    return call
