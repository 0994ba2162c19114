"""Any Keras layer as the force of a leapfrog step.

The backward pass calls a block a second time, and must get what the forward pass got. So a block
runs as a pure function of all its variables. The second call is given the values that the first
saw, which replays dropout's mask; and only the first call's updates are kept, which moves batch
normalisation's statistics once. Spectral normalisation assigns to a trainable variable, and is
replayed in the same way.
"""

import dataclasses
from collections.abc import Sequence

import keras
import tensorflow as tf

from blr_keras.layers.context import Context
from blr_keras.ops import graph
from blr_keras.ops.symmetric import Pullback

Values = Sequence[tuple[keras.Variable, tf.Tensor]]


class PureScope(keras.StatelessScope):
    """Collects assignments. As with real variables, no gradient passes through one."""

    def __init__(self, values: Values, collect_losses: bool = False) -> None:
        super().__init__(values, collect_losses)
        self.assigned: dict[int, tuple[keras.Variable, tf.Tensor]] = {}

    def add_update(self, update: tuple[keras.Variable, tf.Tensor]) -> None:
        variable, value = update[0], tf.stop_gradient(update[1])
        self.assigned[id(variable)] = variable, value
        old = self.get_current_value(variable)
        if variable.trainable and old is not None:
            value += old - tf.stop_gradient(old)  # The new value's gradient is the variable's.
        super().add_update((variable, value))


class Updates:
    """The variable updates of one forward pass, held back until `commit`."""

    def __init__(self, blocks: Sequence[keras.layers.Layer]) -> None:
        variables = [variable for block in blocks for variable in block.non_trainable_variables]
        self._first = {id(variable): tf.stop_gradient(variable.value) for variable in variables}
        self.assigned: dict[int, tuple[keras.Variable, tf.Tensor]] = {}

    def first(self, variables: Sequence[keras.Variable]) -> Values:
        """Returns the values that non-trainable variables had before the pass."""
        return [(variable, self._first[id(variable)]) for variable in variables]

    def since(self, variables: Sequence[keras.Variable]) -> Values:
        """Returns the latest values of those variables that the pass has assigned to."""
        return [self.assigned[key] for key in map(id, variables) if key in self.assigned]

    def commit(self) -> None:
        """Writes the collected values to the variables."""
        for variable, value in self.assigned.values():
            variable.assign(value)


@dataclasses.dataclass(eq=False)
class BlockForce:
    """`scale` times a block, for one step of one pass.

    Without `updates`, it is an ordinary call of the block that cannot be replayed.
    """

    block: keras.layers.Layer
    scale: float
    training: bool
    context: Context
    updates: Updates | None = None

    def weights(self) -> list[tf.Tensor]:
        """Returns the tensors that get a gradient: the trainable variables, then the context."""
        return [*map(tf.convert_to_tensor, self.block.trainable_variables), *self.context.floats]

    def __call__(self, state: tf.Tensor, weights: Sequence[tf.Tensor]) -> tf.Tensor:
        if self.updates is None:
            return self._call(state, self.context)
        self._trainable = self.block.trainable_variables
        self._first = self.updates.first(self.block.non_trainable_variables)
        self._since = self.updates.since(self.block.variables)
        force, scope = self._pure_call(state, weights)
        self.updates.assigned.update(scope.assigned)
        return force

    def linearize(
        self, state: tf.Tensor, weights: Sequence[tf.Tensor]
    ) -> tuple[tf.Tensor, Pullback]:
        # A tensor that occurs twice in `weights` needs a separate gradient for each occurrence.
        weights = list(map(tf.identity, weights))
        tape = tf.GradientTape(watch_accessed_variables=False)
        with tape, graph.forward_only(False):
            tape.watch([state, *weights])
            force, _ = self._pure_call(state, weights)

        def pullback(cotangent: tf.Tensor) -> tuple[tf.Tensor, list[tf.Tensor]]:
            found = tape.gradient(force, [state, *weights], cotangent, "zero")
            d_state, *d_weights = map(tf.convert_to_tensor, found)
            return d_state, d_weights

        return force, pullback

    def _call(self, state: tf.Tensor, context: Context) -> tf.Tensor:
        force = self.block(state, training=self.training, **context.keywords)
        return self.scale * tf.cast(force, state.dtype)

    def _pure_call(
        self, state: tf.Tensor, weights: Sequence[tf.Tensor]
    ) -> tuple[tf.Tensor, PureScope]:
        def held_back(values: Values) -> Values:
            # Wait for the state: a dropout mask depends only on its seed, so otherwise the masks
            # of all steps would be drawn at once and kept.
            return [(v, tf.stop_gradient(graph.after([state], value))) for v, value in values]

        count = len(self._trainable)
        trainable = zip(self._trainable, weights[:count], strict=True)
        with PureScope([*trainable, *held_back(self._first)]) as scope:
            for update in held_back(self._since):
                scope.add_update(update)
            return self._call(state, self.context.with_floats(weights[count:])), scope
