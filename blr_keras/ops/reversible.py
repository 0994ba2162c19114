"""The leapfrog's gradient in constant memory: one `tf.custom_gradient` over all steps.

The backward pass walks the inverse recurrence and carries two adjoint states along. Left to
itself, the graph executor would run that whole reconstruction ahead of the gradients and keep
every state, so each large operation here is told to wait for the one before.
"""

import dataclasses
from collections.abc import Callable, Sequence

import tensorflow as tf

from blr_keras.ops import captures, graph, leapfrog, slabs
from blr_keras.ops.leapfrog import Step

_PROBE_SIZE = 4096


def forward(
    state: tf.Tensor,
    velocity: tf.Tensor,
    steps: Sequence[Step],
    report: Callable[[tf.Tensor], None],
) -> tuple[tf.Tensor, tf.Tensor]:
    """`leapfrog.forward`, storing no state for the gradient.

    Each backward pass calls `report` with the relative error to which it reconstructed the input.
    """
    # The backward pass starts from the outputs as the caller gets them, which carry this custom
    # gradient. That makes it differentiable in turn, so second derivatives are exact.
    outputs: list[tf.Tensor] = []
    leaks: list[tf.Tensor] = []
    # A tensor that several steps take, as they do a context, is passed once.
    weights = {id(weight): weight for step in steps for weight in step.weights}

    def function(*tensors: tf.Tensor) -> tuple[tuple[tf.Tensor, tf.Tensor], Callable]:
        mark = captures.mark()
        # Without stop_gradient, an eager tape outside would record and keep every state.
        state, velocity, *values = map(tf.stop_gradient, tensors)
        given = _with_weights(steps, dict(zip(weights, values, strict=True)))
        probe = _probe(state)
        with graph.forward_only():
            start = graph.after([probe], state)
            result = leapfrog.forward(start, velocity, given)
        leaks.extend(captures.outside(result[0], mark))

        def gradient(d_state: tf.Tensor, d_velocity: tf.Tensor) -> list[tf.Tensor]:
            cotangents = map(tf.convert_to_tensor, (d_state, d_velocity))
            with graph.forward_only():
                (first, _, *d_inputs), d_weights = _backward([*outputs, *cotangents], steps)
            error = tf.math.divide_no_nan(tf.norm(_probe(first) - probe), tf.norm(probe))
            report(tf.stop_gradient(error))
            return [*d_inputs, *(d_weights[key] for key in weights)]

        return result, gradient

    outputs.extend(graph.with_gradient(function, state, velocity, *weights.values()))
    state, velocity = captures.guarded(outputs, leaks)
    leaks.clear()
    return state, velocity


def _backward(
    carried: list[tf.Tensor], steps: Sequence[Step]
) -> tuple[list[tf.Tensor], dict[int, tf.Tensor]]:
    """Carries both states and their gradients back to the input; sums each weight's, by its id."""
    d_weights: dict[int, tf.Tensor] = {}
    for step in reversed(steps):
        carried, d_step = _step_back(carried, step)
        keys = list(map(id, step.weights))
        for key, share in zip(keys, d_step, strict=True):
            d_weights[key] = d_weights[key] + share if key in d_weights else share
        carried = [graph.after([*carried, *map(d_weights.get, keys)], x) for x in carried]
        if step.change.axes:
            # W is orthonormal, so the adjoints go back through the same map as the states.
            for index in range(len(carried)):
                carried[index] = step.change.undo(graph.after(carried[:index], carried[index]))
            carried = [graph.after(carried, x) for x in carried]
    return carried, d_weights


def _step_back(carried: list[tf.Tensor], step: Step) -> tuple[list[tf.Tensor], list[tf.Tensor]]:
    state, velocity, d_state, d_velocity = carried
    d_velocity += d_state
    state = graph.after([d_velocity], state) - velocity
    weights = [graph.after([d_velocity], weight) for weight in step.weights]
    shares: list[list[tf.Tensor]] = []
    pieces = step.force.pieces(state, weights)
    if len(pieces) > 1:
        velocity = slabs.private_copy(graph.after([state], velocity))
        d_state = slabs.private_copy(graph.after([velocity], d_state))
    for slab, piece in pieces:
        force, pullback = piece.linearize(slab.of(graph.after([d_state], state)), weights)
        velocity = slab.add(velocity, -force)
        d_force, d_weights = pullback(slab.of(graph.after([velocity], d_velocity)))
        d_state = slab.add(d_state, d_force)
        shares.append(d_weights)
    return [state, velocity, d_state, d_velocity], list(map(tf.add_n, zip(*shares, strict=True)))


def _with_weights(steps: Sequence[Step], by_id: dict[int, tf.Tensor]) -> list[Step]:
    return [
        dataclasses.replace(step, weights=[by_id[id(weight)] for weight in step.weights])
        for step in steps
    ]


def _probe(state: tf.Tensor) -> tf.Tensor:
    """Values spread over the state: enough to judge a reconstruction without keeping the input."""
    flat = tf.reshape(state, [-1])
    size = tf.size(flat, tf.int64)
    return tf.gather(flat, tf.range(_PROBE_SIZE, dtype=tf.int64) * size // _PROBE_SIZE)
