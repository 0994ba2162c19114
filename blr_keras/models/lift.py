"""The map from a raw input to the first state: a cast, the standardisation and a dense layer."""

import dataclasses
import functools
from collections.abc import Callable

import keras
import tensorflow as tf

from blr_keras.models import standardization
from blr_keras.models.standardization import Moments, Padding
from blr_keras.ops import graph
from blr_keras.ops.chunks import Chunks, flatten


def by_voxel(layer: keras.layers.Dense, x: tf.Tensor) -> tf.Tensor:
    """Applies `layer` as one matrix product; Dense would run a small one for each row of voxels."""
    *sizes, channels = graph.shape_of(x)
    return tf.reshape(layer(tf.reshape(x, [-1, channels])), [*sizes, layer.units])


def affine(x: tf.Tensor, kernel: tf.Tensor, bias: tf.Tensor) -> tf.Tensor:
    """`by_voxel` for a dense layer that is given by its weights."""
    *sizes, channels = graph.shape_of(x)
    return tf.reshape(tf.reshape(x, [-1, channels]) @ kernel + bias, [*sizes, kernel.shape[-1]])


@dataclasses.dataclass(frozen=True)
class Lift:
    """Lifts `(batch, *spatial, channels)` of any type.

    Attributes:
        dense: The layer that maps the channels to those of the state.
        standardize: Whether each channel of each example is first given mean 0 and variance 1.
        padding: The slices that the standardisation leaves out, if any.
    """

    dense: keras.layers.Dense
    standardize: bool = False
    padding: Padding | None = None

    def prepare(self, x: tf.Tensor) -> tf.Tensor:
        """Returns the input of the dense layer."""
        x = tf.cast(x, self.dense.variable_dtype)
        return standardization.standardize(x, self.padding) if self.standardize else x

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        """Returns the state. An input that is larger than the state is never copied whole."""
        chunks = Chunks.of(x, x.shape[-1], self.dense.units)
        is_ready = not self.standardize and x.dtype == self.dense.variable_dtype
        if not chunks or is_ready or self.dense.quantization_mode:
            return by_voxel(self.dense, self.prepare(x))
        weights = map(tf.convert_to_tensor, (self.dense.kernel, self.dense.bias))
        return graph.with_gradient(lambda *given: self._in_chunks(chunks, *given), x, *weights)

    def _in_chunks(
        self, chunks: Chunks, x: tf.Tensor, kernel: tf.Tensor, bias: tf.Tensor
    ) -> tuple[tf.Tensor, Callable]:
        """Returns the state, and its gradient function, which prepares each chunk again."""
        cast = functools.partial(tf.cast, dtype=kernel.dtype)
        axes, voxels = x.shape.rank - 2, graph.shape_of(x)[:-1]
        rows, valid = flatten(tf.stop_gradient(x), axes), tf.ones([*voxels, 1], tf.bool)
        if padding := self.padding:
            (differs,), _ = chunks.run(lambda part: ([padding.differs(cast(part))], []), rows)
            used = standardization.find_used_slices(tf.reshape(differs, [*voxels, 1]))
            valid = standardization.outside_padding(used)
        valid = flatten(valid, axes)
        if self.standardize:
            parts, _ = chunks.run(
                lambda part, valid: (standardization.measure(cast(part), valid), []), rows, valid
            )
            moments = standardization.merge(Moments(*parts))

        def prepare(part: tf.Tensor, valid: tf.Tensor) -> tf.Tensor:
            part = moments.standardize(cast(part)) if self.standardize else cast(part)
            return padding.fill(moments, part, valid) if padding else part

        def gradient(d_state: tf.Tensor) -> list[tf.Tensor | None]:
            def terms(part: tf.Tensor, valid: tf.Tensor, d_part: tf.Tensor) -> tuple[list, list]:
                prepared = tf.reshape(prepare(part, valid), [-1, kernel.shape[0]])
                d_part = tf.reshape(d_part, [-1, kernel.shape[1]])
                return [], [tf.matmul(prepared, d_part, transpose_a=True), tf.reduce_sum(d_part, 0)]

            d_state = tf.convert_to_tensor(d_state)
            _, d_weights = chunks.run(terms, rows, valid, flatten(d_state, axes))
            return [self._input_gradient(x, kernel, bias, d_state), *d_weights]

        weights = list(map(tf.stop_gradient, (kernel, bias)))
        (state,), _ = chunks.run(
            lambda *part: ([affine(prepare(*part), *weights)], []), rows, valid
        )
        return tf.reshape(state, [*voxels, kernel.shape[-1]]), gradient

    def _input_gradient(
        self, x: tf.Tensor, kernel: tf.Tensor, bias: tf.Tensor, d_state: tf.Tensor
    ) -> tf.Tensor | None:
        """Returns the input's gradient whole. Where nothing asks for it, the graph drops it."""
        if not x.dtype.is_floating:
            return None
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(x)
            state = affine(self.prepare(x), kernel, bias)
        return tape.gradient(state, x, d_state)
