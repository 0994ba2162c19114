"""The leapfrog's gradient in constant memory: one `tf.custom_gradient` over all steps.

The backward pass runs the inverse recurrence, and carries the gradients of the state and the
velocity along. Left to itself, the graph executor would run that whole reconstruction ahead of the
gradients and keep every state, so each large operation here is told to wait for the one before.

With a large state, alike steps also run as a loop (`repeats.py`), and steps with many hidden
channels run in slabs (`slabs.py`). A tiny state needs none of this, and its operations run in any
order. Steps with few hidden values keep those from the forward pass (`responses.py`).
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from itertools import chain

import tensorflow as tf

from blr_keras.ops import captures, graph, leapfrog, repeats, slabs, thresholds
from blr_keras.ops.leapfrog import LevelChange, Step
from blr_keras.ops.repeats import Repeat
from blr_keras.ops.responses import KeepingForce
from blr_keras.ops.symmetric import SymmetricForce

_PROBE_SIZE = 4096


class ForwardModeError(Exception):
    """A `tf.autodiff.ForwardAccumulator` is watching. It needs the plain `leapfrog.through`."""


def forward(
    state: tf.Tensor,
    velocity: tf.Tensor,
    segments: Sequence[Sequence[Step]],
    guard: Callable[[tf.Tensor, list[tf.Tensor]], list[tf.Tensor]],
    under_xla: bool = False,
) -> list[tf.Tensor]:
    """Computes `leapfrog.through`, with a gradient that stores no intermediate state.

    Args:
        state: The first state.
        velocity: The first state minus the state before it.
        segments: The steps to run, divided wherever the caller wants the state.
        guard: Takes the relative error of a backward pass's reconstructed input, and the pass's
            gradients. It returns the gradients to use, or raises an error.
        under_xla: Whether XLA will compile the graph.

    Returns:
        The state after each segment, and then the last velocity.

    Raises:
        ForwardModeError: Under forward-mode autodiff, in which the backward pass cannot run.
    """
    is_shard = any(step.halo for step in chain(*segments))  # All shards need the same loops.
    is_large = is_shard or graph.is_large(state)
    is_tiny = not is_shard and _is_tiny(state, list(chain(*segments)))
    segments = list(map(repeats.rolled, segments)) if is_large else segments
    if not under_xla:
        segments = _keeping_responses(segments, _room_in_states(state, is_large))
    step_back = functools.partial(_step_back, in_slabs=is_large, under_xla=under_xla)
    # The backward pass starts from the outputs as the caller gets them, which carry this custom
    # gradient. That makes it differentiable in turn, so second derivatives are exact.
    outputs: list[tf.Tensor] = []
    leaks: list[tf.Tensor] = []
    # A tensor that several steps share, such as a context, is passed once.
    weights = {id(weight): weight for step in chain(*segments) for weight in step.weights}

    def function(*tensors: tf.Tensor) -> tuple[list[tf.Tensor], Callable]:
        mark = captures.mark()
        # Without stop_gradient, an eager tape outside would record and keep every state.
        state, velocity, *values = map(tf.stop_gradient, tensors)
        by_id = dict(zip(weights, values, strict=True))
        given = [_with_weights(steps, by_id) for steps in segments]
        probe = _probe(state)
        with graph.forward_only():
            start = graph.after([probe], state)
            if is_large:  # Constant zeros as a loop's input would never be freed.
                velocity = graph.private(velocity, start)
            result = leapfrog.through(start, velocity, given, repeats.forward)
        leaks.extend(captures.outside(result[-2], mark))

        def gradient(*cotangents: tf.Tensor) -> list[tf.Tensor]:
            if not outputs:  # Only forward mode asks before they have been returned.
                raise ForwardModeError
            *d_earlier, d_state, d_velocity = map(tf.convert_to_tensor, cotangents)
            if is_large:
                d_velocity = graph.private(d_velocity, d_state)
            carried = [*outputs[-2:], d_state, d_velocity]
            with graph.forward_only(), graph.unordered(is_tiny):
                carried, d_weights = _backward(carried, segments, d_earlier, step_back)
            first, _, *d_inputs = carried
            error = tf.math.divide_no_nan(tf.norm(_probe(first) - probe), tf.norm(probe))
            return guard(tf.stop_gradient(error), [*d_inputs, *(d_weights[key] for key in weights)])

        return result, gradient

    outputs.extend(graph.with_gradient(function, state, velocity, *weights.values()))
    guarded = captures.guarded(outputs, leaks)
    leaks.clear()
    del outputs[:-2]  # The gradient must not keep an earlier state that the caller has let go.
    return guarded


def _backward(
    carried: list[tf.Tensor],
    segments: Sequence[Sequence[Step]],
    d_earlier: Sequence[tf.Tensor],
    step_back: Callable,
) -> tuple[list[tf.Tensor], dict[int, tf.Tensor]]:
    """Backpropagates through all steps.

    Args:
        carried: The last state, the last velocity and their two gradients.
        segments: The steps of the forward pass.
        d_earlier: The gradient that the caller has for the state after each segment but the last.
        step_back: `_step_back`, with its options bound.

    Returns:
        `carried` at the input, and each weight's gradient by the `id` of the weight.
    """
    d_weights: dict[int, tf.Tensor] = {}
    for steps, d_output in zip(reversed(segments), [None, *reversed(d_earlier)], strict=True):
        if d_output is not None:
            carried[2] += d_output
        for step in reversed(steps):
            if isinstance(step, Repeat):
                carried, d_step = repeats.backward(carried, step, step_back)
            else:
                carried, d_step = step_back(carried, step)
            keys = list(map(id, step.weights))
            for key, term in zip(keys, d_step, strict=True):
                d_weights[key] = d_weights[key] + term if key in d_weights else term
            carried = [graph.after([*carried, *map(d_weights.get, keys)], x) for x in carried]
            carried = _change_back(carried, step.change)
    return carried, d_weights


def _change_back(carried: list[tf.Tensor], change: LevelChange) -> list[tf.Tensor]:
    """Undoes a level change, for one tensor after another.

    W is orthonormal, so the gradients go back through the same map as the states.
    """
    if not change.axes:
        return carried
    changed: list[tf.Tensor] = []
    for x in carried:
        changed.append(change.undo(graph.after(changed, x)))
    return [graph.after(changed, x) for x in changed]


def _step_back(
    carried: list[tf.Tensor], step: Step, in_slabs: bool, under_xla: bool
) -> tuple[list[tf.Tensor], list[tf.Tensor]]:
    """Undoes one step, apart from its level change, and backpropagates through it.

    Args:
        carried: The state, the velocity and their two gradients, after the step.
        step: The step to undo.
        in_slabs: Whether the force may be computed in slabs, to save memory.
        under_xla: Whether XLA will compile the graph.

    Returns:
        `carried` before the step, and the gradients of the step's weights.
    """
    state, velocity, d_state, d_velocity = carried
    d_velocity += d_state
    state = graph.after([d_velocity], state) - velocity
    step = dataclasses.replace(step, weights=[graph.after([state], w) for w in step.weights])
    if in_slabs and (parts := slabs.split(step, state, under_xla)):
        carried = [state, velocity, d_state, d_velocity]
        velocity, d_state, d_weights = parts.remove_force(step, carried)
    else:
        force, pullback = step.force.linearize(state, step.weights)
        velocity -= force
        d_force, d_weights = pullback(graph.after([velocity], d_velocity))
        d_state += d_force
    if step.halo:
        carried = [state, velocity, d_state, d_velocity]
        velocity, d_state, d_weights = step.halo.remove(carried, step.weights, d_weights)
    return [state, velocity, d_state, d_velocity], d_weights


def _is_tiny(state: tf.Tensor, steps: Sequence[Step]) -> bool:
    """Whether all steps' states fit in memory easily. That is known only for `SymmetricForce`."""
    values = state.shape.num_elements()
    if not values or not all(isinstance(step.force, SymmetricForce) for step in steps):
        return False
    return len(steps) * values * state.dtype.size <= thresholds.TINY_BYTES


def _room_in_states(state: tf.Tensor, is_large: bool) -> float:
    """Returns how much memory the kept responses may take together."""
    values = state.shape.num_elements()
    if is_large or not values:
        return thresholds.KEPT_STATES
    return max(thresholds.KEPT_STATES, thresholds.TINY_BYTES / (values * state.dtype.size))


def _keeping_responses(segments: Sequence[Sequence[Step]], room: float) -> list[list[Step]]:
    """Has the steps with the smallest responses keep them, up to `room` states in all."""

    def size(step: Step) -> float:
        if not isinstance(step.force, SymmetricForce):
            return math.inf
        *_, channels, rank = step.weights[0].shape
        return rank / channels

    forces = {}
    for step in sorted(chain(*segments), key=size):
        needed = size(step) * (step.count if isinstance(step, Repeat) else 1)
        if needed <= room and isinstance(step.force, SymmetricForce):
            room -= needed
            forces[id(step)] = KeepingForce(step.force)
    return [
        [dataclasses.replace(step, force=forces.get(id(step), step.force)) for step in steps]
        for steps in segments
    ]


def _with_weights(steps: Sequence[Step], by_id: dict[int, tf.Tensor]) -> list[Step]:
    return [
        dataclasses.replace(step, weights=[by_id[id(weight)] for weight in step.weights])
        for step in steps
    ]


def _probe(state: tf.Tensor) -> tf.Tensor:
    """Samples values evenly from the state, to check its reconstruction without keeping it."""
    flat = tf.reshape(state, [-1])
    size = tf.size(flat, tf.int64)
    return tf.gather(flat, tf.range(_PROBE_SIZE, dtype=tf.int64) * size // _PROBE_SIZE)
