"""The leapfrog's gradient in constant memory: one custom gradient over all steps.

The backward pass runs the inverse recurrence, and carries the gradients of the state and the
velocity along. A *layout* stores those four tensors, and takes each step: `Whole` or `Slabs`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from keras import ops

from blr_keras.backends import CustomGradient, Tensor, backend
from blr_keras.ops import derivatives, leapfrog, repeats
from blr_keras.ops.leapfrog import Step, Tensors
from blr_keras.ops.network import Network
from blr_keras.ops.repeats import Repeat
from blr_keras.ops.slabs import Slabs
from blr_keras.ops.whole import Whole

# Takes the relative error of a backward pass's reconstructed input, and the pass's gradients. It
# returns the gradients to use, or raises an error.
Guard = Callable[[Tensor, list[Tensor]], list[Tensor]]

_FIRST_ORDER_ONLY = 'Second derivatives need float32 states. Leave out state_dtype="float16".'
_SMALLEST_GRADIENT = 1e-30


class Updates(Protocol):
    """The new values of the variables that blocks assign to in a forward pass."""

    def clear(self) -> None: ...

    def read(self) -> list[Tensor]: ...

    def commit(self, values: Tensors) -> None: ...


def run_stored(network: Network, layout: Whole, given: Tensors) -> list[Tensor]:
    """Runs a network for ordinary autodiff.

    Args:
        network, layout: What to compute, and how.
        given: The input, and then any first velocity. Without one, that is zero.

    Returns:
        The output after each segment, and then the last velocity if a first one was given.
    """
    state, velocity = _enter(network, layout, given)
    if isinstance(layout, Slabs):
        return _advance(network.arrange(layout), layout, state, velocity, len(given) > 1)[0]
    results = []
    for steps in network.segments:
        state, velocity = leapfrog.forward(state, velocity, steps)
        results.append(leapfrog.map_channels(state, *network.head))
    return [*results, velocity] if len(given) > 1 else results


def run(
    network: Network, layout: Whole, given: Tensors, guard: Guard, updates: Updates
) -> list[Tensor]:
    """As `run_stored`, with a gradient that stores no intermediate state."""
    is_tiny = not isinstance(layout, Slabs) and network.is_tiny(given[0])
    network = network.arrange(layout)
    # A small input is cheaper to keep than to prepare again. One with a gradient is kept anyway.
    if not isinstance(layout, Slabs) or backend.needs_gradient(given[0]):
        network = dataclasses.replace(network, source=(), prepare=None)
    if isinstance(layout, Slabs) and backend.builds_graphs:
        network = network.roll()
    elif not isinstance(layout, Slabs) and not backend.for_xla():
        network = network.keep_responses(given[0])
    tensors = network.find_tensors()
    places = {id(x): place for place, x in enumerate(tensors)}
    outline = network.map_tensors(lambda x: places[id(x)])
    rule = _Reversible(outline, layout, len(given), guard, updates, is_tiny)
    outputs = backend.differentiate(rule, [*given, *tensors])
    updates.commit(outputs[rule.result_count : -2])
    return outputs[: rule.result_count]


@dataclasses.dataclass
class _Reversible(CustomGradient):
    """Takes the input, any velocity, and the network's tensors.

    Its outputs are those of `run`, the variables' new values, and the last state and velocity as
    they are stored. The backward pass starts from those two.

    Attributes:
        outline: The network, with each tensor's place among the inputs for that tensor.
        given_count: 2 with a first velocity, and otherwise 1.
        is_tiny: Whether operations may run in any order, whatever memory that takes.
    """

    outline: Network
    layout: Whole
    given_count: int
    guard: Guard
    updates: Updates
    is_tiny: bool

    calls_blocks = True

    @property
    def result_count(self) -> int:
        return len(self.outline.segments) + self.given_count - 1

    def forward(self, inputs: Tensors) -> tuple[list[Tensor], Any]:
        given, tensors = inputs[: self.given_count], inputs[self.given_count :]
        network = self.outline.map_tensors(tensors.__getitem__)
        # A block's bias or normalisation gives values near 1, however small the input is.
        scale = self.layout.find_scale(given, network.lift, 1.0)
        layout = self.layout.with_scales(scale)
        state, velocity = _enter(network, layout, given)
        probe = ops.stop_gradient(layout.probe(state))
        state = backend.after([probe], state)
        self.updates.clear()
        results, state, velocity, notes = _advance(network, layout, state, velocity, len(given) > 1)
        return [*results, *self.updates.read(), state, velocity], (probe, scale, notes)

    def keep(self, inputs: Tensors, outputs: Tensors) -> list[Tensor]:
        x = inputs[0] if self.outline.lift and not self.outline.prepare else None
        return [x, *outputs[-2:], *inputs[self.given_count :]]

    def backward(self, kept: list[Tensor], notes: Any, cotangents: list[Tensor]) -> list[Tensor]:
        (x, state, velocity, *tensors), (probe, scale, step_notes) = kept, notes
        network = self.outline.map_tensors(tensors.__getitem__)
        d_results = cotangents[: self.result_count]
        d_stored = [None, None] if self.layout.is_rounded else cotangents[-2:]
        if not (present := [d for d in (*d_results, *d_stored) if d is not None]):
            return [None] * (self.given_count + len(tensors))
        transposed_head = [ops.transpose(kernel) for kernel in network.head[:1]]
        d_scale = self.layout.find_scale(present, transposed_head, _SMALLEST_GRADIENT)
        layout = self.layout.with_scales(scale, d_scale)
        sums: dict[int, Tensor] = {}

        def add(places: Sequence[int], terms: Tensors) -> list[Tensor]:
            for place, term in zip(places, terms, strict=True):
                sums[place] = sums[place] + term if place in sums else term
            return [sums[place] for place in places]

        with backend.unordered(self.is_tiny):
            carried = [layout.reuse(each, present[0]) for each in (state, velocity)]
            carried += [d if d is None else layout.adopt(d) for d in d_stored]
            carried = self._pass_back(network, layout, carried, d_results, step_notes, add)
            found = layout.probe(carried[0])
            d_state, d_velocity = (backend.after([found], each) for each in carried[2:])
            d_velocity = d_velocity if self.given_count > 1 else None  # This frees its memory.
            del carried, state, velocity
            if network.prepare:
                x = network.prepare(*(backend.after([found], each) for each in network.source))
            d_x, *d_lift = layout.enter_back(x, network.lift, d_state)
            add(self.outline.lift, d_lift)
            d_given = [
                d_x,
                *(layout.enter_back(None, (), d_velocity) if self.given_count > 1 else ()),
            ]
        error = ops.divide_no_nan(_norm(found - probe), _norm(probe))
        if layout.is_rounded and not network.overflows:  # An overflow of theirs gives NaN.
            total = sum(ops.sum(sums[place]) for place in next(self.outline.steps).weights) * 0
            error = ops.where(ops.isfinite(d_scale), error + total, error)
        gradients = self.guard(ops.stop_gradient(error), [*d_given, *sums.values()])
        if layout.is_rounded:
            is_absent = gradients[0] is None  # The input's, if nothing asks for it.
            gradients[is_absent:] = derivatives.without_gradient(
                gradients[is_absent:], _FIRST_ORDER_ONLY
            )
        by_place = dict(zip(sums, gradients[self.given_count :], strict=True))
        return [*gradients[: self.given_count], *map(by_place.get, range(len(tensors)))]

    def restore(self, kept: list[Tensor], notes: Any) -> None:
        _, state, velocity, *tensors = kept
        if isinstance(self.layout, Slabs):
            network = self.outline.map_tensors(tensors.__getitem__)
            layout = self.layout.with_scales(notes[1])
            self.updates.clear()
            state, velocity = (layout.reuse(x, x) for x in (state, velocity))
            _advance(network, layout, state, velocity, False)

    def _pass_back(
        self,
        network: Network,
        layout: Whole,
        carried: list[Tensor],
        d_results: Tensors,
        notes: Sequence[Any],
        add: Callable,
    ) -> list[Tensor]:
        """Takes `carried` from the last step to the input. `add` gets the weights' gradients."""
        for number, steps in reversed(list(enumerate(network.segments))):
            stride, done = steps[-1].stride, []
            if (d_output := d_results[number]) is not None:
                state, _, d_state, _ = carried
                carried[2], *d_head = layout.leave_back(
                    state, d_state, d_output, stride, network.head
                )
                done = add(self.outline.head, d_head)
            if number == len(network.segments) - 1:
                carried = self._complete(layout, carried, d_results[number + 1 :], stride)
            places = (step.weights for step in reversed(self.outline.segments[number]))
            for step, own, note in zip(
                reversed(steps), places, reversed(notes[number]), strict=True
            ):
                carried = [backend.after([*carried, *done], x) for x in carried]
                carried, d_weights = _undo(layout, carried, step, note)
                done = add(own, d_weights)
                carried = [backend.after([*carried, *done], x) for x in carried]
                if step.change.axes:  # W is orthonormal, so gradients go back as the states do.
                    carried = layout.change(carried, step.change.inverse, step.stride)
        return carried

    @staticmethod
    def _complete(layout: Whole, carried: Tensors, d_last: Tensors, stride: Any) -> list[Tensor]:
        """Adds any gradient of the last velocity, and makes zeros for a gradient that is None."""
        state, velocity, d_state, d_velocity = carried
        if d_last and d_last[0] is not None:
            (d_velocity,) = layout.leave_back(velocity, d_velocity, d_last[0], stride, ())
        d_state = layout.zeros(state, state) if d_state is None else d_state
        d_velocity = layout.zeros(state, d_state) if d_velocity is None else d_velocity
        return [state, velocity, d_state, d_velocity]


def _enter(network: Network, layout: Whole, given: Tensors) -> tuple[Tensor, Tensor]:
    state = layout.enter(given[0], network.lift)
    return state, layout.enter(given[1], ()) if given[1:] else layout.zeros(state, state)


def _advance(
    network: Network, layout: Any, state: Tensor, velocity: Tensor, gives_velocity: bool
) -> tuple[list[Tensor], Tensor, Tensor, list[list[Any]]]:
    """Returns the results, the last state and velocity, and each segment's notes of its steps."""
    results, notes = [], list[list[Any]]()
    for steps in network.segments:
        notes.append([])
        for step in steps:
            if step.change.axes:
                old = step.change.inverse.stride_after(step.stride)
                state, velocity = layout.change([state, velocity], step.change, old)
            if isinstance(step, Repeat):
                state, velocity, note = repeats.advance(layout, state, velocity, step)
            else:
                state, velocity, note = layout.advance(state, velocity, step)
            notes[-1].append(note)
        results.append(layout.leave(state, steps[-1].stride, network.head))
        state, velocity = (backend.after(results[-1:], x) for x in (state, velocity))
    if gives_velocity:
        results.append(layout.leave(velocity, steps[-1].stride, ()))
        velocity = backend.after(results[-1:], velocity)
    return results, state, velocity, notes


def _undo(
    layout: Any, carried: Tensors, step: Step, note: Any
) -> tuple[list[Tensor], list[Tensor]]:
    if isinstance(step, Repeat):
        return repeats.undo(layout, carried, step, note)
    return layout.undo(carried, step, note)


def _norm(x: Tensor) -> Tensor:
    return ops.sqrt(ops.sum(x * x))
