"""The TensorFlow contenders, each trained through stock `model.fit`."""

import functools
import math
from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf

import blr_keras as blr
from blr_keras.layers.symmetric import KERNEL_SCALE
from blr_keras.ops import graph, haar
from scripts.experiments.metering.case import STEP_SIZE, Case, Meter

# Too small to move a weight. After one step, the momentum is the gradient times minus this.
_LEARNING_RATE = 1e-12


class PlainStack(keras.layers.Layer):
    """The network on stock convolutions and ordinary autodiff.

    With `recompute`, only the states between runs of about √steps steps are stored.
    """

    def __init__(self, case: Case, recompute: bool) -> None:
        super().__init__()
        self.levels = case.architecture.levels
        self.run = round(math.sqrt(len(self.levels))) if recompute else len(self.levels)
        self.recompute = recompute
        for kernel in case.kernels():
            self.add_weight(kernel.shape, "zeros").assign(kernel)
            self.add_weight(kernel.shape[-1:], "zeros")

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return input_shape

    def call(self, y: tf.Tensor) -> tf.Tensor:
        v = tf.zeros_like(y)
        weights = [tf.convert_to_tensor(weight) for weight in self.weights]
        for first in range(0, len(self.levels), self.run):
            steps = functools.partial(self._steps, first)
            steps = tf.recompute_grad(steps) if self.recompute else steps
            y, v = steps(y, v, *weights[2 * first : 2 * (first + self.run)])
        return y

    def _steps(self, first: int, y: tf.Tensor, v: tf.Tensor, *weights: tf.Tensor) -> tuple:
        for index, (kernel, bias) in enumerate(
            zip(weights[::2], weights[1::2], strict=True), first
        ):
            if index and self.levels[index] != self.levels[index - 1]:
                change = (
                    haar.coarsen if self.levels[index] > self.levels[index - 1] else haar.refine
                )
                y, v = change(y, (0, 1, 2)), change(v, (0, 1, 2))
            hidden = tf.nn.relu(tf.nn.bias_add(tf.nn.conv3d(y, kernel, [1] * 5, "SAME"), bias))
            v += tf.nn.conv3d_transpose(hidden, -(STEP_SIZE**2) * kernel, tf.shape(y), 1)
            y += v
        return y, v


class Metered(keras.Sequential):
    """Counts memory from the end of tracing, and so with the graph and its optimisation.

    Time counts from inside the graph, before any other operation.
    """

    def __init__(self, layer: keras.layers.Layer, shape: Sequence[int], meter: Meter) -> None:
        super().__init__([keras.Input(shape), layer])
        self.meter = meter

    def train_step(self, data: tuple) -> dict:
        with tf.control_dependencies([tf.numpy_function(self.meter.start_step, [], [])]):
            logs = super().train_step(data)
        self.meter.reset()
        return logs


def our_stack(case: Case, gradient: str) -> tuple[keras.layers.Layer, list[float]]:
    """The stack with the case's kernels, and the ratio of each block's weight to its K."""
    kernels = case.kernels()
    blocks = [blr.SymmetricBLR(kernel.shape[-1]) for kernel in kernels]
    stack = blr.LeapfrogStack(blocks, case.architecture.levels, STEP_SIZE, gradient=gradient)
    stack.build((None, None, None, None, kernels[0].shape[-2]))
    scales = [KERNEL_SCALE * math.sqrt(math.prod(kernel.shape[:-1])) for kernel in kernels]
    for block, kernel, scale in zip(blocks, kernels, scales, strict=True):
        block.kernel.assign(kernel * scale)
    return stack, scales


def run(contender: str, case: Case, steps: int, meter: Meter) -> tuple[list[np.ndarray], int]:
    """Returns the first step's kernel gradients, and the peak in bytes beyond the data."""
    if contender == "xla":
        with graph.made_for("gpu"):
            return _run_under_xla(case, steps, meter)
    if contender in ("plain", "recompute"):
        stack = PlainStack(case, contender == "recompute")
        scales = [1.0] * len(stack.levels)
    else:
        stack, scales = our_stack(case, contender)
    data = tuple(map(tf.constant, case.data()))
    model = Metered(stack, data[0].shape[1:], meter)
    model.compile(_optimizer(), loss, jit_compile=False)
    fit(model, data, 1, meter)
    peak, gradients = peak_bytes(data, meter), _first_gradients(model, scales)
    copies = sum(gradient.nbytes for gradient in gradients)
    fit(model, data, steps - 1, meter)
    return gradients, max(peak, peak_bytes(data, meter) - copies)


def _run_under_xla(case: Case, steps: int, meter: Meter) -> tuple[list[np.ndarray], int]:
    """No meter can start inside XLA's step, so the first one, which compiles, does not count."""
    stack, scales = our_stack(case, "reversible")
    data = tuple(map(tf.constant, case.data()))
    model = keras.Sequential([keras.Input(data[0].shape[1:]), stack])
    model.compile(_optimizer(), loss, jit_compile=True)
    model.train_on_batch(*data)
    gradients = _first_gradients(model, scales)
    device = "GPU:0" if tf.config.get_visible_devices("GPU") else "CPU:0"
    tf.config.experimental.reset_memory_stats(device)
    before = tf.config.experimental.get_memory_info(device)["current"]
    for _ in range(steps):
        meter.start_step()
        model.train_on_batch(*data)
        meter.end_step()
    return gradients, tf.config.experimental.get_memory_info(device)["peak"] - before


def _optimizer() -> keras.Optimizer:
    return keras.optimizers.SGD(_LEARNING_RATE, momentum=0.9)


def _first_gradients(model: keras.Model, scales: Sequence[float]) -> list[np.ndarray]:
    momenta = zip(model.optimizer.momentums[::2], scales, strict=True)
    return [momentum.numpy() * (-scale / _LEARNING_RATE) for momentum, scale in momenta]


def fit(model: keras.Model, data: tuple[tf.Tensor, ...], steps: int, meter: Meter) -> None:
    stop = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: meter.end_step())
    dataset = tf.data.Dataset.from_tensors(data)
    model.fit(dataset, epochs=steps, verbose=0, shuffle=False, callbacks=[stop])


def peak_bytes(data: tuple[tf.Tensor, ...], meter: Meter) -> int:
    if not tf.config.get_visible_devices("GPU"):
        return meter.peak_bytes()
    peak = tf.config.experimental.get_memory_info("GPU:0")["peak"]
    return peak - sum(math.prod(x.shape) * x.dtype.size for x in data)


def loss(target: tf.Tensor, state: tf.Tensor) -> tf.Tensor:
    return tf.reduce_mean(tf.square(state[..., :1] - target))
