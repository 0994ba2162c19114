"""Runs consecutive steps that differ only in their weights' values as one `tf.while_loop`.

Unrolled, a deep network's graph takes several megabytes a step, and XLA overlaps neighbouring
steps. A loop has one body, and finishes each iteration before the next.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from blr_keras.ops import graph, leapfrog
from blr_keras.ops.leapfrog import LevelChange, Step
from blr_keras.ops.responses import KeepingForce

# Shards exchange halos only within loops of the same name, and their other loops may differ.
_LOOP = "repeat"


@dataclasses.dataclass(frozen=True)
class Repeat(Step):
    """A level change, then a step for each entry along the weights' first axis."""

    @property
    def count(self) -> int:
        return self.weights[0].shape[0]

    def at(self, index: tf.Tensor) -> Step:
        force = self.force
        if isinstance(force, KeepingForce) and force.response is not None:
            force = KeepingForce(force.force, force.response[index])
        return Step(LevelChange(), force, [weight[index] for weight in self.weights], self.halo)


def rolled(steps: Sequence[Step]) -> list[Step]:
    """Returns the same steps, with each run of alike steps merged into a `Repeat`."""
    runs: list[list[Step]] = []
    for step in steps:
        if runs and _continues(runs[-1][0], step):
            runs[-1].append(step)
        else:
            runs.append([step])
    return [run[0] if len(run) == 1 else _stacked(run) for run in runs]


def forward(
    state: tf.Tensor, velocity: tf.Tensor, steps: Sequence[Step]
) -> tuple[tf.Tensor, tf.Tensor]:
    """`leapfrog.forward` for steps that have been `rolled`."""
    for step in steps:
        if isinstance(step, Repeat):
            state = step.change(graph.after([velocity], state))
            state, velocity = _repeat(state, step.change(graph.after([state], velocity)), step)
        else:
            state, velocity = leapfrog.forward(state, velocity, [step])
    return state, velocity


def backward(
    carried: list[tf.Tensor], steps: Repeat, step_back: Callable
) -> tuple[list[tf.Tensor], list[tf.Tensor]]:
    """Backpropagates through a `Repeat`, from its last step to its first.

    Args:
        carried: The state, the velocity and their two gradients, after the last step.
        steps: The steps to undo. Their level change is left to the caller.
        step_back: Maps `carried` and one step to the earlier `carried` and the weights' gradients.

    Returns:
        `carried` before the first step, and the weights' gradients, stacked as the weights are.
    """
    count = len(carried)

    def turn(number: tf.Tensor, *looped: Any) -> list[Any]:
        index = steps.count - 1 - number
        carried, d_weights = step_back(list(looped[:count]), steps.at(index))
        pairs = zip(looped[count:], d_weights, strict=True)
        return [*carried, *(array.write(index, d_weight) for array, d_weight in pairs)]

    found = [tf.TensorArray(w.dtype, steps.count, element_shape=w.shape[1:]) for w in steps.weights]
    looped = graph.loop(steps.count, turn, [*carried, *found], _LOOP)
    return looped[:count], [array.stack() for array in looped[count:]]


def _repeat(state: tf.Tensor, velocity: tf.Tensor, steps: Repeat) -> list[tf.Tensor]:
    def take(index: tf.Tensor, *states: tf.Tensor) -> Sequence[tf.Tensor]:
        return leapfrog.forward(states[0], states[1], [steps.at(index)])

    force = steps.force
    if not isinstance(force, KeepingForce):
        return graph.loop(steps.count, take, [state, velocity], _LOOP)

    def take_and_keep(index: tf.Tensor, kept: tf.TensorArray, *states: tf.Tensor) -> list[Any]:
        own = KeepingForce(force.force)
        step = dataclasses.replace(steps.at(index), force=own)
        states = leapfrog.forward(states[0], states[1], [step])
        return [kept.write(index, own.response), *states]

    kernels = steps.weights[0]
    shape = [*state.shape[:-1], kernels.shape[-1]]
    kept = tf.TensorArray(kernels.dtype, steps.count, element_shape=shape)
    kept, *states = graph.loop(steps.count, take_and_keep, [kept, state, velocity], _LOOP)
    force.response = kept.stack()
    return states


def _continues(first: Step, step: Step) -> bool:
    """Whether `step` can join the loop that starts with `first`."""

    def kinds(step: Step) -> list[tuple]:
        return [(tuple(weight.shape), weight.dtype) for weight in step.weights]

    return not step.change.axes and step.force == first.force and kinds(step) == kinds(first)


def _stacked(run: Sequence[Step]) -> Repeat:
    columns = zip(*(step.weights for step in run), strict=True)
    return Repeat(run[0].change, run[0].force, list(map(tf.stack, columns)), run[0].halo)
