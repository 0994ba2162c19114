"""Undoes a step on a large state in place, one slab of its first spatial axis at a time.

Where a layer's hidden tensor is as large as the state, as at the finest level, its gradient needs
the memory of two more states, and under XLA five. In four slabs it needs one, for about 3% of a
step's time.
"""

import dataclasses
from collections.abc import Sequence

import tensorflow as tf

from blr_keras.ops import graph, planes
from blr_keras.ops.leapfrog import Step
from blr_keras.ops.planes import Size
from blr_keras.ops.symmetric import SymmetricForce
from blr_keras.ops.thresholds import LEAST_THICKNESS, SLABS


@dataclasses.dataclass(frozen=True)
class Slabs:
    """A split of the first spatial axis into overlapping slabs of equal thickness.

    Attributes:
        margin: How far the kernel reaches beyond the part of the axis that a slab is responsible
            for.
        under_xla: Whether XLA will compile the graph.
    """

    margin: int
    under_xla: bool

    def count(self, size: Size) -> Size:
        """Returns the number of slabs for an axis of this size."""
        count = _smaller(size // (LEAST_THICKNESS * max(1, self.margin)), SLABS)
        return tf.maximum(count, 1) if tf.is_tensor(count) else max(count, 1)

    def remove_force(
        self, step: Step, carried: Sequence[tf.Tensor]
    ) -> tuple[tf.Tensor, tf.Tensor, list[tf.Tensor]]:
        """Subtracts a step's force from the velocity, and backpropagates through that force.

        F is a sum over the hidden tensor's voxels, so each slab adds the terms of its own voxels.

        Args:
            step: A step with a `SymmetricForce`.
            carried: The state before the step, the velocity after it, and their two gradients.

        Returns:
            The velocity before the step, the updated gradient of the state, and the weights'
            gradients.
        """
        state, velocity, d_state, d_velocity = carried
        size, whole = graph.shape_of(state)[1], step.force
        assert isinstance(whole, SymmetricForce)
        count = self.count(size)
        length = -(-size // count)
        thickness = _smaller(length + 2 * self.margin, size)

        def turn(
            index: tf.Tensor, velocity: tf.Tensor, d_state: tf.Tensor, *sums: tf.Tensor
        ) -> list:
            start = tf.clip_by_value(index * length - self.margin, 0, size - thickness)
            span = start + tf.range(thickness)
            own = tf.cast(span // length == index, step.weights[0].dtype)
            own = tf.reshape(own, [-1, *[1] * (state.shape.rank - 2)])
            part = SymmetricForce(lambda x: own * whole.activation(x), whole.scale)
            force, pullback = part.linearize(planes.take(state, start, thickness), step.weights)
            velocity = planes.add(velocity, span, -force, self.under_xla)
            cotangent = planes.take(graph.after([velocity], d_velocity), start, thickness)
            d_force, terms = pullback(cotangent)
            d_state = planes.add(d_state, span, d_force, self.under_xla)
            return [velocity, d_state, *map(tf.add, sums, terms)]

        if not self.under_xla:  # XLA finds out for itself what it may overwrite.
            velocity, d_state = (graph.private(x, state) for x in (velocity, d_state))
        sums = map(tf.zeros_like, step.weights)
        velocity, d_state, *d_weights = graph.loop(count, turn, [velocity, d_state, *sums])
        return velocity, d_state, d_weights


def split(step: Step, state: tf.Tensor, under_xla: bool) -> Slabs | None:
    """Returns the slabs for a step, or None if they would save no memory.

    Only a `SymmetricForce` can be split, since the receptive field of any other is unknown.
    """
    if not isinstance(step.force, SymmetricForce):
        return None
    first_taps, *_, channels, rank = step.weights[0].shape
    slabs = Slabs(first_taps // 2, under_xla)
    may_divide = state.shape[1] is None or slabs.count(state.shape[1]) > 1
    return slabs if may_divide and 2 * rank > channels else None


def _smaller(a: Size, b: Size) -> Size:
    return tf.minimum(a, b) if tf.is_tensor(a) or tf.is_tensor(b) else min(a, b)
