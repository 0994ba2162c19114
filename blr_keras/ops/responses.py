"""Keeps K Y + b from the forward pass for those steps where it takes little memory.

That spares one of such a step's eight convolutions. At coarse levels, the response is a small part
of a state. All that is kept has a fixed limit, so memory still does not grow with depth.
"""

import dataclasses
from collections.abc import Callable, Sequence

import tensorflow as tf

from blr_keras.ops.convolution import kernel_gradient, transpose
from blr_keras.ops.symmetric import Pullback, SymmetricForce, bias_gradient, respond


@dataclasses.dataclass(eq=False)
class KeepingForce:
    """A `SymmetricForce` for one step of one pass, which keeps its response for `linearize`."""

    force: SymmetricForce
    response: tf.Tensor | None = None

    def __call__(self, state: tf.Tensor, weights: Sequence[tf.Tensor]) -> tf.Tensor:
        self.response = respond(state, *weights)
        return tf.cast(self.force.of_response(self.response, weights[0]), state.dtype)

    def linearize(
        self, state: tf.Tensor, weights: Sequence[tf.Tensor]
    ) -> tuple[tf.Tensor, Pullback]:
        x = tf.cast(state, weights[0].dtype)
        return self.force.linearize(state, weights, _as_if_computed(self.response, x, *weights))


@tf.custom_gradient
def _as_if_computed(
    response: tf.Tensor, x: tf.Tensor, kernel: tf.Tensor, bias: tf.Tensor
) -> tuple[tf.Tensor, Callable]:
    """Returns `response` with the gradient of `respond`, which second derivatives need."""

    def gradient(d: tf.Tensor) -> tuple[tf.Tensor | None, ...]:
        d_kernel = kernel_gradient(x, d, kernel.shape[:-2])
        return None, transpose(d, kernel), d_kernel, bias_gradient(d)

    return tf.identity(response), gradient
