"""All that one call of a stack computes, as data, and the choice of how to compute it."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Self

from keras import ops

from blr_keras.backends import Tensor, backend
from blr_keras.ops import repeats, sizes, thresholds
from blr_keras.ops.leapfrog import Step, Tensors
from blr_keras.ops.slabs import Slabs
from blr_keras.ops.slabs.grid import Grid
from blr_keras.ops.slabs.shard import Shard
from blr_keras.ops.symmetric import SymmetricForce
from blr_keras.ops.whole import Whole


@dataclasses.dataclass(frozen=True)
class Ends:
    """The maps of the channels into the first state, and out of a later one.

    They are applied slab by slab, so that neither state exists a second time.

    Attributes:
        lift, head: The kernel and the bias of each, if there is such a map.
        source, prepare: If the input is a copy, `prepare(*source)` makes it again. The lift's
            gradient then needs no such copy to be kept.
    """

    lift: Tensors = ()
    head: Tensors = ()
    source: Tensors = ()
    prepare: Callable[..., Tensor] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Network(Ends):
    """Steps between two maps of the channels.

    Attributes:
        segments: The steps, divided wherever the caller wants an output.
        overflows: Whether a block computes in float16, whose gradient a loss scale may overflow.
    """

    segments: Sequence[Sequence[Step]]
    overflows: bool = False

    @property
    def steps(self) -> Iterator[Step]:
        return itertools.chain(*self.segments)

    def find_tensors(self) -> list[Tensor]:
        """Returns the weights and the constants. One that several steps share is listed once."""
        own = (x for step in self.steps for x in (*step.weights, *step.constants))
        return list({id(x): x for x in (*self.lift, *self.head, *self.source, *own)}.values())

    def map_tensors(self, function: Callable) -> Self:
        def bind(step: Step) -> Step:
            weights, constants = (list(map(function, x)) for x in (step.weights, step.constants))
            return dataclasses.replace(step, weights=weights, constants=constants)

        lift, head, source = (list(map(function, x)) for x in (self.lift, self.head, self.source))
        return dataclasses.replace(self.map_steps(bind), lift=lift, head=head, source=source)

    def map_steps(self, function: Callable[[Step], Step]) -> Self:
        return dataclasses.replace(self, segments=[list(map(function, x)) for x in self.segments])

    def count_state_bytes(self, x: Tensor) -> int:
        """Returns the least size of a state for the input `x`: an unknown axis counts as 1."""
        return sizes.count_bytes(x) // x.shape[-1] * self._count_channels(x)

    def is_large(self, x: Tensor) -> bool:
        """Whether the state should be divided into slabs. An unknown size may be large."""
        is_free = None in tuple(x.shape[1:])
        is_large = is_free or self.count_state_bytes(x) >= thresholds.LARGE_BYTES
        return is_large and backend.takes_loops(x)

    def is_tiny(self, x: Tensor) -> bool:
        """Whether all steps' states fit in memory easily. That is known for symmetric blocks."""
        if None in tuple(x.shape) or not all(
            isinstance(s.force, SymmetricForce) for s in self.steps
        ):
            return False
        return len(list(self.steps)) * self.count_state_bytes(x) <= thresholds.TINY_BYTES

    def lay_out(self, x: Tensor, state_dtype: str, shard: Shard | None, divides: bool) -> Whole:
        """Returns the layout of the states: in slabs if that saves memory, and otherwise whole."""
        stored = ops.dtype(x) if backend.for_export() else state_dtype
        gains = divides and all(step.reach for step in self.steps)
        if not (gains or shard or stored != ops.dtype(x)):
            return Whole()
        stride = tuple(map(max, zip(*(step.stride for step in self.steps), strict=True)))
        grid = Grid.of(x, self._count_channels(x), stride, shard, divides)
        return Slabs.of(grid, stored, ops.dtype(x))

    def arrange(self, layout: Whole) -> Self:
        return dataclasses.replace(self, segments=list(map(layout.arrange, self.segments)))

    def roll(self) -> Self:
        return dataclasses.replace(self, segments=list(map(repeats.rolled, self.segments)))

    def keep_responses(self, x: Tensor) -> Self:
        """Has the steps with the smallest responses keep them from the forward pass.

        That spares one of such a step's eight convolutions. All that is kept has a fixed limit, so
        memory still does not grow with depth.
        """

        def size(step: Step) -> float:
            if not isinstance(step.force, SymmetricForce):
                return math.inf
            *_, channels, rank = step.weights[0].shape
            return rank / channels

        room, chosen = thresholds.KEPT_STATES, set()
        if None not in tuple(x.shape):
            room = max(room, thresholds.TINY_BYTES / self.count_state_bytes(x))
        for step in sorted(self.steps, key=size):
            if (needed := size(step)) <= room:
                room -= needed
                chosen.add(id(step))
        return self.map_steps(lambda s: dataclasses.replace(s, keeps_response=id(s) in chosen))

    def _count_channels(self, x: Tensor) -> int:
        return (self.lift[0] if self.lift else x).shape[-1]
