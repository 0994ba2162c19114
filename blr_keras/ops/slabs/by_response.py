"""A step of a symmetric block in slabs that need no overlap, for a response K Y that is thin.

One sweep adds up the whole response, and a second applies Kᵀ to it. The kernel's taps along the
swept axis become channels, so each plane is convolved by itself. K Y is a sum over those taps. So
two shards add up their terms on the planes around their common end, and only that sum travels.
"""

import functools
import math
from typing import Any

from keras import ops

from blr_keras.backends import Tensor, backend
from blr_keras.ops import sizes, symmetric, thresholds
from blr_keras.ops.leapfrog import Step, Tensors
from blr_keras.ops.sizes import Size
from blr_keras.ops.slabs.grid import keep_planes
from blr_keras.ops.slabs.storage import Storage


def suits(step: Step) -> bool:
    if not isinstance(step.force, symmetric.SymmetricForce):
        return False
    *_, channels, rank = step.weights[0].shape
    return thresholds.THIN * rank <= channels


def advance(
    states: Storage, state: Tensor, velocity: Tensor, step: Step
) -> tuple[Tensor, Tensor, Any]:
    """As `Whole.advance`."""
    layer = _Layer(states, step)
    response = layer.respond(state)

    def turn(index: Tensor, state: Tensor, velocity: Tensor) -> list[Tensor]:
        hidden = layer.spread(layer.activate(layer.window(response, index), index), index)
        velocity = layer.add(states, velocity, index, backend.transpose(hidden, layer.back))
        return [states.add_slab(state, velocity, index), velocity]

    first = [backend.after([response], x) for x in (state, velocity)]
    state, velocity = states.grid.sweep(turn, first)
    return state, velocity, []


def undo(
    states: Storage, gradients: Storage, carried: Tensors, step: Step, note: Any
) -> tuple[list[Tensor], list[Tensor]]:
    """As `Whole.undo`."""
    state, velocity, d_state, d_velocity = carried
    layer, grid = _Layer(states, step), states.grid

    def step_back(index: Tensor, state: Tensor, d_velocity: Tensor, *sums: Tensor) -> list[Tensor]:
        d_velocity = gradients.add_slab(d_velocity, d_state, index)
        found = [
            layer.add_terms(sums[0], index, layer.read(gradients, d_velocity, index), layer.back)
        ]
        state = states.add_slab(
            backend.after(found, state), backend.after(found, velocity), index, -1
        )
        found.append(
            layer.add_terms(sums[1], index, layer.read(states, state, index), layer.kernel)
        )
        return [state, d_velocity, *found]

    sums = [layer.zeros(d_state) for _ in range(2)]
    state, d_velocity, *sums = grid.sweep(step_back, [state, d_velocity, *sums])
    d_hidden, response = map(layer.exchange, sums)

    def pull(
        index: Tensor, velocity: Tensor, d_state: Tensor, d_kernel: Tensor, d_bias: Tensor
    ) -> list:
        activate = functools.partial(layer.activate, index=index)
        hidden, through_activation = backend.pullback(activate, layer.window(response, index))
        (d_response,) = through_activation(layer.window(d_hidden, index))
        d_bias = d_bias + layer.find_bias_gradient(d_response, index)
        hidden, d_response = layer.spread(hidden, index), layer.spread(d_response, index)
        velocity = layer.add(states, velocity, index, backend.transpose(hidden, layer.forth))
        d_force = layer.read(gradients, backend.after([velocity], d_velocity), index)
        d_kernel = d_kernel - layer.force.scale * layer.find_kernel_gradient(d_force, hidden)
        part = layer.read(states, backend.after([d_kernel], state), index)
        d_kernel = d_kernel + layer.find_kernel_gradient(part, d_response)
        d_part = backend.transpose(backend.after([d_kernel], d_response), layer.kernel)
        return [velocity, layer.add(gradients, d_state, index, d_part), d_kernel, d_bias]

    first = [backend.after([response, d_hidden], x) for x in (velocity, d_state)]
    first += [ops.zeros_like(x, states.compute_dtype) for x in (layer.kernel, layer.bias)]
    velocity, d_state, d_kernel, d_bias = grid.sweep(pull, first)
    d_weights = [ops.cast(x, layer.bias.dtype) for x in (layer.unfold(d_kernel), d_bias)]
    return [state, velocity, d_state, d_velocity], d_weights


class _Layer:
    """The parts of one step. It takes a slab as *images*: a batch of its single planes.

    Attributes:
        kernel: K for images, with a group of `rank` channels for each tap of the swept axis.
        back, forth: That kernel times minus and plus the force's scale.
        margin: How many planes K reaches to either side.
    """

    def __init__(self, states: Storage, step: Step) -> None:
        assert isinstance(step.force, symmetric.SymmetricForce)
        self._states, self._grid, self._step, self.force = states, states.grid, step, step.force
        kernel, self.bias = step.weights
        self._taps, *others, channels, self._rank = kernel.shape
        self.margin = self._taps // 2
        self._batch, self._length, *self._rest, _ = self._grid.shape_at(step.stride)
        self._thickness = self._grid.thickness // step.stride[0]
        kernel = ops.transpose(backend.reshape(kernel, [self._taps, -1, self._rank]), [1, 0, 2])
        self.kernel = backend.reshape(kernel, [*(others or [1]), channels, self._taps * self._rank])
        self.back, self.forth = -self.force.scale * self.kernel, self.force.scale * self.kernel

    def unfold(self, d_kernel: Tensor) -> Tensor:
        """Returns the gradient of `kernel` in the shape of the step's own."""
        by_tap = ops.transpose(backend.reshape(d_kernel, [-1, self._taps, self._rank]), [1, 0, 2])
        return backend.reshape(by_tap, tuple(self._step.weights[0].shape))

    def read(self, storage: Storage, buffer: Tensor, index: Size) -> Tensor:
        part = storage.read(buffer, index * self._thickness, self._thickness, self._step.stride)
        return self._as_images(ops.cast(part, self.kernel.dtype))

    def add(self, storage: Storage, buffer: Tensor, index: Size, images: Tensor) -> Tensor:
        return storage.add(
            buffer, index * self._thickness, self._as_slab(images), self._step.stride
        )

    def zeros(self, beside: Tensor) -> Tensor:
        """Returns a buffer for K Y, which has the planes that K reaches beyond both ends too."""
        planes = self._grid.count * self._thickness + 2 * self.margin
        shape = [self._grid.batch, planes, math.prod(self._rest) * self._rank]
        return backend.zeros(shape, self._states.compute_dtype, beside)

    def respond(self, state: Tensor) -> Tensor:
        """Returns the buffer of K Y."""

        def turn(index: Tensor, total: Tensor) -> list[Tensor]:
            return [
                self.add_terms(total, index, self.read(self._states, state, index), self.kernel)
            ]

        return self.exchange(self._grid.sweep(turn, [self.zeros(state)])[0])

    def add_terms(self, total: Tensor, index: Size, images: Tensor, kernel: Tensor) -> Tensor:
        """Adds what one slab gives to a buffer of K Y."""
        by_tap = self._as_slab(ops.cast(backend.convolve(images, kernel), total.dtype))
        start, values = index * self._thickness, math.prod(self._rest) * self._rank
        for later, terms in enumerate(ops.split(by_tap, self._taps, -1)[::-1]):
            planes = backend.reshape(terms, [self._batch, self._thickness, values])
            total = backend.add(total, start + later, planes)
        return total

    def exchange(self, total: Tensor) -> Tensor:
        """Adds the terms of any neighbouring shards to a buffer of K Y."""
        for exchange, start in ((self._grid.before, 0), (self._grid.behind, self._length)):
            if exchange and self.margin:
                own = backend.take(total, start, 2 * self.margin)
                total = backend.put(total, start, exchange(own))
        return total

    def window(self, total: Tensor, index: Size) -> Tensor:
        """Returns the planes of a buffer of K Y that Kᵀ takes to one slab."""
        span = self._thickness + 2 * self.margin
        planes = backend.take(total, index * self._thickness, span)
        planes = backend.reshape(planes, [self._batch, span, *self._rest, self._rank])
        return ops.cast(planes, self.kernel.dtype)

    def activate(self, window: Tensor, index: Size) -> Tensor:
        """Returns σ(K Y + b), with zeros beyond the ends of the volume."""
        hidden = self.force.activation(symmetric.add_bias(window, self.bias))
        first = 0 if self._grid.before else self.margin
        end = self._length + self.margin * (2 if self._grid.behind else 1)
        return keep_planes(hidden, first - index * self._thickness, end - index * self._thickness)

    def spread(self, window: Tensor, index: Size) -> Tensor:
        """Returns images with the channels that each tap of the swept axis reads of a window."""
        starts = reversed(range(self._taps))
        by_tap = [sizes.cut(window, 1, start, self._thickness) for start in starts]
        return self._as_images(self._within_state(ops.concatenate(by_tap, -1), index))

    def find_kernel_gradient(self, images: Tensor, hidden: Tensor) -> Tensor:
        found = backend.kernel_gradient(images, hidden, tuple(self.kernel.shape[:-2]))
        return ops.cast(found, self._states.compute_dtype)

    def find_bias_gradient(self, d_window: Tensor, index: Size) -> Tensor:
        own = self._within_state(sizes.cut(d_window, 1, self.margin, self._thickness), index)
        return symmetric.bias_gradient(ops.cast(own, self._states.compute_dtype))

    def _within_state(self, slab: Tensor, index: Size) -> Tensor:
        if not self._grid.has_spare_planes:
            return slab
        return keep_planes(slab, 0, self._length - index * self._thickness)

    def _as_images(self, slab: Tensor) -> Tensor:
        return backend.reshape(slab, [-1, *(self._rest or [1]), slab.shape[-1]])

    def _as_slab(self, images: Tensor) -> Tensor:
        return backend.reshape(
            images, [self._batch, self._thickness, *self._rest, images.shape[-1]]
        )
