"""Measures how exactly the backward pass reconstructs a stack's input, and stops if it fails."""

import collections
import weakref
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from blr_keras.errors import TrainingError
from blr_keras.layers import tracing

UNSTABLE = "The leapfrog is unstable: its states no longer reconstruct, so its gradient is wrong."
_MESSAGE = (
    f'{UNSTABLE} Lower the learning rate or `step_size`, or use gradient="stored". If the input '
    "holds NaN or Inf, that is the cause."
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

    Attributes:
        is_read_by_keras: Whether Keras has reset it, as `fit` does to the metrics that it reads.
    """

    def __init__(self) -> None:
        super().__init__(name="reconstruction_error")
        self._largest, self.is_read_by_keras = _variable(_UNMEASURED), False
        self._of_model = collections.deque([self._largest])  # Keras would copy a shared list.

    def record(self, error: tf.Tensor) -> None:
        self._largest.assign(tf.maximum(self._largest, error))

    def update_state(self, *_: Any, **__: Any) -> None:
        """Does nothing. A custom `train_step` may pass its predictions to every metric."""

    def reset_state(self) -> None:
        self._largest.assign(_UNMEASURED)
        self.is_read_by_keras = True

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
    """Holds the error of the last backward pass, and keeps a wrong gradient from being used.

    Attributes:
        stops: False leaves it to a training loop to ask `take_failure` after each step.
    """

    def __init__(self, compute_dtypes: Sequence[str]) -> None:
        self.stops = True
        # 16-bit convolutions round differently on the way back even in a stable network.
        self.tolerance = 1e-1 if any("16" in dtype for dtype in compute_dtypes) else 1e-2
        self.error, self.metric = _variable(), LargestError()
        self._failures, self._counts_failures = _variable(), False

    def guard(
        self, error: tf.Tensor, gradients: list[tf.Tensor], under_xla: bool
    ) -> list[tf.Tensor]:
        """Records a backward pass's error, and returns its gradients only if they are right."""
        if tracing.for_saved_model():  # A SavedModel's gradient may not touch the variables.
            return gradients
        is_right = error <= self.tolerance
        # XLA cannot raise an error, but `fit` will through `raise_if_overdue`.
        waits = under_xla and self.metric.is_read_by_keras and bool(tracing.current_step())
        self.record(error, counts_failure=waits)
        if not self.stops:
            return gradients
        if waits:
            return [tf.where(is_right, x, tf.zeros([], x.dtype)) for x in gradients]
        if tf.executing_eagerly():
            self.check(float(error))
            return gradients
        return tracing.require(is_right, _MESSAGE, gradients, under_xla)

    def record(self, error: tf.Tensor, counts_failure: bool = False) -> None:
        error = tf.cast(error, tf.float32)
        self.error.assign(error)
        self.metric.record(error)
        if counts_failure or not self.stops:
            self._counts_failures = True
            self._failures.assign_add(tf.cast(~(error <= self.tolerance), tf.float32))

    def check(self, error: float) -> None:
        """Raises a `TrainingError` if `error` is above the tolerance, unless `stops` is off."""
        if self.stops and not error <= self.tolerance:
            raise TrainingError(f"{_MESSAGE} The relative error was {error:.2g}.")

    def take_failure(self) -> bool:
        """Whether a pass that did not stop by itself has failed since the last call."""
        if not self._counts_failures or not self._failures.numpy():
            return False
        self._failures.assign(0.0)
        return True

    def raise_if_overdue(self) -> None:
        """Raises the error that a step of `fit` under XLA could not. Call it eagerly."""
        if self.stops and self.take_failure():
            raise TrainingError(_MESSAGE)


def _variable(value: float = 0.0) -> tf.Variable:
    with tf.init_scope():
        return tf.Variable(
            value,
            trainable=False,
            synchronization=tf.VariableSynchronization.ON_READ,
            aggregation=tf.VariableAggregation.MEAN,
        )
