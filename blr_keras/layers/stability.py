"""Monitors how exactly the backward pass reconstructs a stack's input."""

import collections
import sys
import weakref
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from blr_keras.layers import tracing

ADVICE = (
    "The leapfrog is unstable: its states no longer reconstruct, so the reversible gradient is "
    "wrong."
)

_UNMEASURED = -1.0

# For each step that Keras is running or tracing, the variables of all its model's stacks.
_largest_by_step = weakref.WeakKeyDictionary[Any, collections.deque[tf.Variable]]()


class LargestError(keras.Metric):
    """The largest reconstruction error of a model's stacks since its metrics were reset.

    It shows in the logs of an epoch of `fit` alone, since one more value from `evaluate` or
    `train_on_batch` would break the code that unpacks theirs. There, the result is an empty group
    of values, which Keras drops. The name must still be present: `fit` reads the metrics after an
    epoch only if they have the names that its steps returned.
    """

    def __init__(self) -> None:
        super().__init__(name="reconstruction_error")
        self._largest = _variable(_UNMEASURED)
        self._of_model = collections.deque([self._largest])  # Keras would copy a shared list.

    def record(self, error: tf.Tensor) -> None:
        self._largest.assign(tf.maximum(self._largest, error))

    def update_state(self, *_: Any, **__: Any) -> None:
        """Does nothing. A custom `train_step` may pass its predictions to every metric."""

    def reset_state(self) -> None:
        self._largest.assign(_UNMEASURED)

    def result(self) -> tf.Tensor | dict[str, dict]:
        if step := tracing.current_step():
            # Keras keeps one value for each name, so every stack must give the largest of all.
            self._of_model = _largest_by_step.setdefault(step, collections.deque())
            self._of_model.append(self._largest)
        elif tf.executing_eagerly():
            largest = np.max([variable.numpy() for variable in self._of_model])
            if largest != _UNMEASURED:
                return tf.constant(largest)
        return {self.name: {}}


class ReconstructionGauge:
    """Holds the error of the last backward pass, and warns when it first exceeds the tolerance."""

    def __init__(self, name: str, compute_dtypes: Sequence[str]) -> None:
        self._name = name
        self.prints = True
        # 16-bit convolutions round differently on the way back even in a stable network.
        self.tolerance = 1e-1 if any("16" in dtype for dtype in compute_dtypes) else 1e-2
        self.error, self.metric = _variable(), LargestError()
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
        self.metric.record(error)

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


def _variable(value: float = 0.0) -> tf.Variable:
    with tf.init_scope():
        return tf.Variable(
            value,
            trainable=False,
            synchronization=tf.VariableSynchronization.ON_READ,
            aggregation=tf.VariableAggregation.MEAN,
        )
