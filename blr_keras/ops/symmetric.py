"""The symmetric block-low-rank layer, F(Y) = -Kᵀ σ(K Y + b), and its derivative."""

import dataclasses
from collections.abc import Callable, Sequence

import tensorflow as tf

from blr_keras.ops import graph
from blr_keras.ops.convolution import convolve, kernel_gradient, transpose

Pullback = Callable[[tf.Tensor], tuple[tf.Tensor, list[tf.Tensor]]]


@dataclasses.dataclass(frozen=True)
class SymmetricForce:
    """`scale` times F, for the weights `(kernel, bias)`. It computes in the weights' type."""

    activation: Callable[[tf.Tensor], tf.Tensor]
    scale: float = 1.0

    def __call__(self, state: tf.Tensor, weights: Sequence[tf.Tensor]) -> tf.Tensor:
        kernel, bias = weights
        return tf.cast(self.of_response(respond(state, kernel, bias), kernel), state.dtype)

    def of_response(self, response: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        return transpose(self.activation(response), -self.scale * kernel)

    def linearize(
        self, state: tf.Tensor, weights: Sequence[tf.Tensor], response: tf.Tensor | None = None
    ) -> tuple[tf.Tensor, Pullback]:
        """Returns the force, and a function from its gradient to the state's and the weights'.

        Autodiff would give the same values. Written out, only one large temporary lives at a time.
        `response` is K Y + b, if that is already known.
        """
        kernel, bias = weights
        taps, back = kernel.shape[:-2], -self.scale * kernel
        x = tf.cast(state, kernel.dtype)
        if response is None:
            response = respond(x, kernel, bias)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(response)
            hidden = self.activation(response)

        def pullback(cotangent: tf.Tensor) -> tuple[tf.Tensor, list[tf.Tensor]]:
            cotangent = tf.cast(cotangent, kernel.dtype)
            outer = kernel_gradient(cotangent, hidden, taps)
            d_hidden = convolve(graph.after([outer], cotangent), back)
            d_response = tape.gradient(hidden, response, d_hidden)
            inner = kernel_gradient(x, d_response, taps)
            d_bias = bias_gradient(d_response)
            d_state = transpose(graph.after([inner, d_bias], d_response), kernel)
            return tf.cast(d_state, state.dtype), [inner - self.scale * outer, d_bias]

        return tf.cast(transpose(hidden, back), state.dtype), pullback


def respond(state: tf.Tensor, kernel: tf.Tensor, bias: tf.Tensor) -> tf.Tensor:
    """K Y + b. Adding a whole row of biases at a time is three times as fast."""
    row = tf.broadcast_to(bias, [graph.shape_of(state)[-2], bias.shape[0]])
    return convolve(tf.cast(state, kernel.dtype), kernel) + row


def bias_gradient(d_response: tf.Tensor) -> tf.Tensor:
    """The sum over all voxels. Summing long rows first is three times as fast."""
    return tf.reduce_sum(tf.reduce_sum(d_response, list(range(d_response.shape.rank - 2))), 0)
