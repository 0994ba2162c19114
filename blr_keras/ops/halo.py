"""The halo exchange: what a step needs at the ends of a shard, a run of planes of a larger volume.

A shard first takes its step alone, as if zeros lay beyond its ends. That is wrong only where a
kernel reaches across an end. K x is a sum over the kernel's taps, so each of the two shards there
computes its own planes' terms, and they add those up. Only that sum travels: two planes of `rank`
channels for a kernel of three taps, however many channels the state has.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator, Sequence

import tensorflow as tf

from blr_keras.ops import graph, planes
from blr_keras.ops.convolution import convolve, shifts, transpose
from blr_keras.ops.symmetric import SymmetricForce

# Returns the sum of a tensor and the one that a neighbour gives at the same point of its own graph.
Exchange = Callable[[tf.Tensor], tf.Tensor]


@dataclasses.dataclass(frozen=True)
class Shard:
    """A state's place in a larger one.

    Attributes:
        before, behind: The exchange with the shard on that side, if there is one.
        report: Gets the error of the reconstruction, which all shards must judge together.
    """

    before: Exchange | None
    behind: Exchange | None
    report: Callable[[tf.Tensor], None]

    def guard(self, error: tf.Tensor, gradients: list[tf.Tensor]) -> list[tf.Tensor]:
        """Reports the error, and lets the gradients pass. It serves `reversible.forward`."""
        self.report(error)
        return gradients


_shard = contextvars.ContextVar[Shard | None]("shard", default=None)
current_shard = _shard.get


@contextlib.contextmanager
def within(shard: Shard) -> Iterator[None]:
    """Has each stack that is traced here take its input for that shard."""
    token = _shard.set(shard)
    try:
        yield
    finally:
        _shard.reset(token)


@dataclasses.dataclass(frozen=True)
class HaloForce:
    """What `force` lacks at the ends of a shard. It overwrites the tensors that it updates."""

    force: SymmetricForce
    shard: Shard

    def add(self, velocity: tf.Tensor, state: tf.Tensor, weights: Sequence[tf.Tensor]) -> tf.Tensor:
        """Completes a velocity to which the shard's own force has just been added."""
        for span, strip, correct in self._ends(state, weights[0]):
            velocity = planes.add(velocity, span, correct(strip, *weights))
        return velocity

    def remove(
        self, carried: Sequence[tf.Tensor], weights: Sequence[tf.Tensor], d_weights: list[tf.Tensor]
    ) -> tuple[tf.Tensor, tf.Tensor, list[tf.Tensor]]:
        """Completes a step back, in which the shard's own force has just been removed.

        Args:
            carried: The state, the velocity and their two gradients.
            weights: The step's weights.
            d_weights: The weights' gradients from the shard's own force.

        Returns:
            The velocity, the state's gradient, and this shard's terms of the weights' gradients.
        """
        state, velocity, d_state, d_velocity = carried
        for span, strip, correct in self._ends(state, weights[0]):
            with graph.forward_only(False), tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch([strip, *weights])
                correction = correct(strip, *weights)
            d_correction = tf.gather(d_velocity, span, axis=1)
            d_strip, *terms = tape.gradient(correction, [strip, *weights], d_correction)
            velocity = planes.add(velocity, span, -correction)
            d_state = planes.add(d_state, span, d_strip)
            d_weights = list(map(tf.add, d_weights, terms))
        return velocity, d_state, d_weights

    def _ends(self, state: tf.Tensor, kernel: tf.Tensor) -> Iterator[tuple]:
        """Yields for each end its planes' numbers, the state there, and what corrects it."""
        reach, size = kernel.shape[0] // 2, state.shape[1]
        for exchange, is_last in ((self.shard.before, False), (self.shard.behind, True)):
            if exchange and reach:
                start = size - 2 * reach if is_last else 0
                strip = planes.take(state, start, 2 * reach)
                yield start + tf.range(2 * reach), strip, _End(self.force, exchange, is_last)


@dataclasses.dataclass(frozen=True)
class _End:
    """Maps the last or the first planes of a state to what its own force lacks there."""

    force: SymmetricForce
    exchange: Exchange
    is_last: bool

    def __call__(self, strip: tf.Tensor, kernel: tf.Tensor, bias: tf.Tensor) -> tf.Tensor:
        reach, activation = kernel.shape[0] // 2, self.force.activation

        @tf.custom_gradient
        def add_up(terms: tf.Tensor) -> tuple[tf.Tensor, Exchange]:
            return self.exchange(terms), self.exchange

        def grow(x: tf.Tensor, outwards: bool) -> tf.Tensor:
            return shifts.pad(x, 0, *((0, reach) if outwards == self.is_last else (reach, 0)))

        def trim(x: tf.Tensor, outwards: bool) -> tf.Tensor:
            return x[:, :-reach] if outwards == self.is_last else x[:, reach:]

        # Of the hidden planes on both sides of the end, as far as the kernel reaches across it.
        terms = trim(convolve(grow(tf.cast(strip, kernel.dtype), True), kernel), False)
        taken_alone = grow(activation(trim(terms, True) + bias), True)
        hidden = activation(add_up(terms) + bias) - taken_alone
        force = transpose(grow(hidden, False), -self.force.scale * kernel)
        return tf.cast(trim(force, True), strip.dtype)
