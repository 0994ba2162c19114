"""The leapfrog recurrence Y[j+1] = 2 Y[j] - Y[j-1] + h² F(Y[j]), forwards and backwards.

It carries the velocity V = Y[j] - Y[j-1] in place of the older state: the same map, with less
rounding.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Protocol

import tensorflow as tf

from blr_keras.ops import haar
from blr_keras.ops.halo import HaloForce
from blr_keras.ops.symmetric import Pullback


class Force(Protocol):
    """h² F as a pure function of a state and of weights."""

    def __call__(self, state: tf.Tensor, weights: Sequence[tf.Tensor]) -> tf.Tensor: ...

    def linearize(
        self, state: tf.Tensor, weights: Sequence[tf.Tensor]
    ) -> tuple[tf.Tensor, Pullback]:
        """Returns the force, and a function from its gradient to the state's and the weights'."""


@dataclasses.dataclass(frozen=True)
class LevelChange:
    """W: the transform from one step's level to the next step's.

    Attributes:
        axes: For each coarsening or refinement in turn, the spatial axes that it changes.
        coarser: Whether they are coarsenings.
        transform: One of `haar.TRANSFORMS`.
    """

    axes: tuple[tuple[int, ...], ...] = ()
    coarser: bool = True
    transform: str = "haar"

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        for axes in self.axes:
            x = (haar.coarsen if self.coarser else haar.refine)(x, axes, self.transform)
        return x

    def undo(self, x: tf.Tensor) -> tf.Tensor:
        return LevelChange(self.axes[::-1], not self.coarser, self.transform)(x)


@dataclasses.dataclass(frozen=True)
class Step:
    """A level change of both states, then one leapfrog step.

    Attributes:
        halo: If the state is a shard of a larger one, what `force` lacks at its ends.
    """

    change: LevelChange
    force: Force
    weights: Sequence[tf.Tensor]
    halo: HaloForce | None = None


def forward(
    state: tf.Tensor, velocity: tf.Tensor, steps: Sequence[Step]
) -> tuple[tf.Tensor, tf.Tensor]:
    """Runs the steps, and returns the last state and velocity."""
    for step in steps:
        state, velocity = step.change(state), step.change(velocity)
        velocity += step.force(state, step.weights)
        if step.halo:
            velocity = step.halo.add(velocity, state, step.weights)
        state += velocity
    return state, velocity


def through(
    state: tf.Tensor,
    velocity: tf.Tensor,
    segments: Sequence[Sequence[Step]],
    run: Callable = forward,
) -> list[tf.Tensor]:
    """Runs segments of steps in turn. Returns the state after each, and then the last velocity."""
    states = []
    for steps in segments:
        state, velocity = run(state, velocity, steps)
        states.append(state)
    return [*states, velocity]


def inverse(
    state: tf.Tensor, velocity: tf.Tensor, steps: Sequence[Step]
) -> tuple[tf.Tensor, tf.Tensor]:
    """Undoes `forward`: returns the first state and velocity from the last."""
    for step in reversed(steps):
        state -= velocity
        velocity -= step.force(state, step.weights)
        state, velocity = step.change.undo(state), step.change.undo(velocity)
    return state, velocity
