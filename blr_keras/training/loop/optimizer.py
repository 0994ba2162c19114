"""Adam, with orthogonalised steps for convolution kernels."""

import math

import keras
import tensorflow as tf

from blr_keras.rank import optimizer_slots

_STEP_SIZE = 0.25  # The root mean square of a step, over the learning rate: about Adam's.


class KernelMuon(keras.optimizers.Adam):
    """Muon's rule for the kernels, which moves all their rows alike, and Adam's for the rest.

    Keras's own Muon leaves out every weight of more than two axes.
    """

    def update_step(
        self, gradient: tf.Tensor, variable: keras.Variable, learning_rate: tf.Tensor
    ) -> None:
        """Moves a kernel along its orthogonalised Nesterov momentum, and other weights as Adam."""
        if len(variable.shape) < 3:
            super().update_step(gradient, variable, learning_rate)
            return
        slot = optimizer_slots.momentum(self, variable)
        momentum = slot + (1 - self.beta_1) * (gradient - slot)
        self.assign(slot, momentum)
        nesterov = momentum + (1 - self.beta_1) * (gradient - momentum)
        step = orthogonalize(tf.reshape(nesterov, [-1, variable.shape[-1]]))
        size = learning_rate * _STEP_SIZE * math.sqrt(step.shape[0])
        self.assign_sub(variable, size * tf.reshape(step, variable.shape))


def orthogonalize(matrix: tf.Tensor) -> tf.Tensor:
    """Sets the singular values to 1, but for those near 0. A column of zeros stays so."""
    squares, vectors = tf.linalg.eigh(tf.matmul(matrix, matrix, transpose_a=True))
    scales = tf.math.rsqrt(tf.nn.relu(squares) + 1e-4 * squares[-1] + 1e-20)
    used = tf.sign(tf.reduce_max(tf.abs(matrix), axis=0))
    return matrix @ (tf.matmul(vectors * scales, vectors, transpose_b=True) * used)
