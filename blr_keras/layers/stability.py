"""Keeping watch on whether a stack's states still reconstruct."""

from collections.abc import Sequence

import tensorflow as tf

from blr_keras.layers import tracing

ADVICE = (
    "The leapfrog is unstable: its states no longer reconstruct, so the reversible gradient is "
    "wrong."
)


class ReconstructionGauge:
    """Holds the error of the last backward pass, and warns as it passes the tolerance."""

    def __init__(self, name: str, compute_dtypes: Sequence[str]) -> None:
        self._name = name
        self.prints = True
        # 16-bit convolutions round differently on the way back even in a stable network.
        self.tolerance = 1e-1 if any("16" in dtype for dtype in compute_dtypes) else 1e-2
        with tf.init_scope():
            self.error = tf.Variable(
                0.0,
                trainable=False,
                synchronization=tf.VariableSynchronization.ON_READ,
                aggregation=tf.VariableAggregation.MEAN,
            )

    def record(self, error: tf.Tensor) -> None:
        if tracing.for_saved_model():  # A SavedModel's gradient may not touch this variable.
            return
        error = tf.cast(error, tf.float32)
        if self.prints and not tracing.for_xla():  # XLA cannot print.
            message = (
                f"WARNING: {self._name}: {ADVICE} Lower the learning rate or `step_size`, or use "
                'gradient="stored". Relative error:'
            )
            passed = (self.error <= self.tolerance) & ~(error <= self.tolerance)
            tf.cond(passed, lambda: tf.print(message, error), tf.no_op)
        self.error.assign(error)
