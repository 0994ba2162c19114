"""Any Keras layer as the force of a leapfrog step.

The backward pass calls a block a second time, and must get what the forward pass got. So a block
runs as a pure function of all its variables. The second call is given the values that the first
saw, which replays dropout's mask; and only the first call's updates are kept, which moves batch
normalisation's statistics once.
"""

import dataclasses
from collections.abc import Sequence

import keras
import tensorflow as tf

from blr_keras.ops import graph
from blr_keras.ops.leapfrog import Force, Pullback
from blr_keras.ops.slabs import Slab


class Updates:
    """The non-trainable variables' values during one forward pass."""

    def __init__(self, blocks: Sequence[keras.layers.Layer]) -> None:
        variables = [variable for block in blocks for variable in block.non_trainable_variables]
        self._first = {id(variable): tf.stop_gradient(variable.value) for variable in variables}
        self._changed: dict[int, tuple[keras.Variable, tf.Tensor]] = {}

    def value(self, variable: keras.Variable) -> tf.Tensor:
        key = id(variable)
        return self._changed[key][1] if key in self._changed else self._first[key]

    def change(self, variable: keras.Variable, value: tf.Tensor) -> None:
        self._changed[id(variable)] = variable, tf.stop_gradient(value)

    def commit(self) -> None:
        for variable, value in self._changed.values():
            variable.assign(value)


@dataclasses.dataclass
class BlockForce:
    """`scale` times a block, for one step of one pass. The weights are its trainable variables.

    Without `updates`, it is an ordinary call of the block that cannot be replayed.
    """

    block: keras.layers.Layer
    scale: float
    training: bool
    updates: Updates | None = None

    def __call__(self, state: tf.Tensor, weights: Sequence[tf.Tensor]) -> tf.Tensor:
        if self.updates is None:
            return self._call(state)
        others = self.block.non_trainable_variables
        seen = [(variable, self.updates.value(variable)) for variable in others]
        self._trainable, self._seen = self.block.trainable_variables, seen
        with self._scope(state, weights) as scope:
            given = list(map(scope.get_current_value, others))
            force = self._call(state)
        for variable, before in zip(others, given, strict=True):
            if (after := scope.get_current_value(variable)) is not before:
                self.updates.change(variable, after)
        return force

    def linearize(
        self, state: tf.Tensor, weights: Sequence[tf.Tensor]
    ) -> tuple[tf.Tensor, Pullback]:
        tape = tf.GradientTape(watch_accessed_variables=False)
        with tape, self._scope(state, weights), graph.forward_only(False):
            tape.watch([state, *weights])
            force = self._call(state)

        def pullback(cotangent: tf.Tensor) -> tuple[tf.Tensor, list[tf.Tensor]]:
            found = tape.gradient(force, [state, *weights], cotangent, "zero")
            d_state, *d_weights = map(tf.convert_to_tensor, found)
            return d_state, d_weights

        return force, pullback

    def pieces(self, state: tf.Tensor, weights: Sequence[tf.Tensor]) -> list[tuple[Slab, Force]]:
        return [(Slab(), self)]

    def _call(self, state: tf.Tensor) -> tf.Tensor:
        return self.scale * tf.cast(self.block(state, training=self.training), state.dtype)

    def _scope(self, state: tf.Tensor, weights: Sequence[tf.Tensor]) -> keras.StatelessScope:
        # A dropout mask needs only its seed, so all masks would be drawn at once and kept.
        seen = [(variable, graph.after([state], value)) for variable, value in self._seen]
        return keras.StatelessScope([*zip(self._trainable, weights, strict=True), *seen])
