"""Monitors how exactly the backward pass reconstructs a stack's input."""

import sys
from collections.abc import Sequence

import tensorflow as tf

from blr_keras.layers import tracing

ADVICE = (
    "The leapfrog is unstable: its states no longer reconstruct, so the reversible gradient is "
    "wrong."
)


class ReconstructionGauge:
    """Holds the error of the last backward pass, and warns when it first exceeds the tolerance."""

    def __init__(self, name: str, compute_dtypes: Sequence[str]) -> None:
        self._name = name
        self.prints = True
        # 16-bit convolutions round differently on the way back even in a stable network.
        self.tolerance = 1e-1 if any("16" in dtype for dtype in compute_dtypes) else 1e-2
        self.error = _variable()
        # XLA cannot print, so an error above the tolerance is stored for `warn_if_overdue`.
        self._overdue, self._may_be_overdue = _variable(), False

    def record(self, error: tf.Tensor) -> None:
        if tracing.for_saved_model():  # A SavedModel's gradient may not touch this variable.
            return
        error = tf.cast(error, tf.float32)
        if self.prints:
            passed = (self.error <= self.tolerance) & ~(error <= self.tolerance)
            if tracing.for_xla():
                self._may_be_overdue = True
                self._overdue.assign(tf.where(passed, error, self._overdue))
            else:
                tf.cond(passed, lambda: tf.print(self._warning, error), tf.no_op)
        self.error.assign(error)

    def warn_if_overdue(self) -> None:
        """Prints the warning that a step under XLA could not. Call it eagerly."""
        if self._may_be_overdue and (error := float(self._overdue.numpy())):
            print(self._warning, f"{error:.3g}", file=sys.stderr, flush=True)
            self._overdue.assign(0.0)

    @property
    def _warning(self) -> str:
        return (
            f"WARNING: {self._name}: {ADVICE} Lower the learning rate or `step_size`, or use "
            'gradient="stored". Relative error:'
        )


def _variable() -> tf.Variable:
    with tf.init_scope():
        return tf.Variable(
            0.0,
            trainable=False,
            synchronization=tf.VariableSynchronization.ON_READ,
            aggregation=tf.VariableAggregation.MEAN,
        )
