"""How a state is divided into slabs, and the loops over them."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Self

from keras import ops

from blr_keras.backends import Tensor, backend
from blr_keras.ops import sizes, thresholds
from blr_keras.ops.leapfrog import Stride, Tensors
from blr_keras.ops.sizes import Size
from blr_keras.ops.slabs import reordering
from blr_keras.ops.slabs.shard import Exchange, Shard

_LONG_SLAB = 8  # In planes. In thinner ones, the overlap of a step at level 0 costs much time.


@dataclasses.dataclass(frozen=True)
class Grid:
    """Slabs of equal thickness, which hold whole voxels of every level.

    The last slab may reach beyond the state. A buffer has room for that, and holds zeros there.

    Attributes:
        order: The caller's spatial axes, with the one that is swept first.
        shape: `(batch, *spatial, channels)` at level 0, with the axes in `order`. It is for
            reshaping, so its batch size may be -1.
        batch: The batch size.
        total_stride: The stride of the coarsest level, in `order` too.
        count, thickness: The number of slabs, and the planes of each at level 0.
        before, behind: The exchange with another device's planes on that side, if there is one.
    """

    order: tuple[int, ...]
    shape: tuple[Size, ...]
    batch: Size
    total_stride: Stride
    count: Size
    thickness: Size
    before: Exchange | None = None
    behind: Exchange | None = None

    @classmethod
    def of(
        cls, x: Tensor, channels: int, stride: Stride, shard: Shard | None, divides: bool
    ) -> Self:
        """Divides a state with the voxels of `x` and those `channels`, for a total `stride`."""
        batch, *lengths, _ = sizes.for_reshaping(x)
        axis = 0 if shard or not divides else _choose_axis(tuple(x.shape[1:-1]), stride)
        order = (axis, *(other for other in range(len(stride)) if other != axis))
        length, *rest = (lengths[each] for each in order)
        units, count = length // stride[axis], 1
        if divides:
            unit_values = (x.shape[0] or 1) * stride[axis] * math.prod(rest) * channels
            least = sizes.divide_up(units, thresholds.SLABS)
            count = sizes.divide_up(units, sizes.larger(least, _least_values() // unit_values))
        thickness = sizes.divide_up(units, count) * stride[axis]
        ends = (shard.before, shard.behind) if shard else ()
        total_stride = tuple(stride[each] for each in order)
        return cls(
            order,
            (batch, length, *rest, channels),
            sizes.of_axis(x, 0),
            total_stride,
            count,
            thickness,
            *ends,
        )

    @property
    def finest(self) -> Stride:
        return (1,) * len(self.order)

    @property
    def buffer_shape(self) -> list[Size]:
        return [self.batch, self.count * self.thickness, math.prod(self.shape[2:])]

    @property
    def has_spare_planes(self) -> bool:
        """Whether the last slab may reach beyond the state."""
        return not sizes.is_known(self.thickness) or self.count * self.thickness > self.shape[1]

    def shape_at(self, stride: Stride) -> list[Size]:
        batch, *lengths, channels = self.shape
        coarse = [length // each for length, each in zip(lengths, stride, strict=True)]
        return [batch, *coarse, channels * math.prod(stride)]

    def slab(self, index: Size, stride: Stride) -> tuple[Size, Size]:
        """Returns a slab's first plane and its number of planes, at the level of `stride`."""
        thickness = self.thickness // stride[0]
        return index * thickness, thickness

    def cut(self, x: Tensor, start: Size, count: Size) -> Tensor:
        """Returns planes of one of the caller's tensors, with the axes in `order`."""
        return reordering.reorder_axes(sizes.cut(x, 1 + self.order[0], start, count), self.order)

    def sweep(self, turn: Callable, carried: Tensors) -> list[Tensor]:
        """Runs `carried = turn(index, *carried)` for each slab."""
        return _sweep(self.count, turn, carried)

    def find_windows(self, stride: Stride, reach: int | None = 0) -> "Windows":
        """Returns overlapping slabs for a function of that reach. None is any reach."""
        length = self.shape[1] // stride[0]
        if reach is None or _is_one(self.count):
            return Windows(1, length, length, length, 0)
        least = sizes.smaller(length // thresholds.WINDOWS, thresholds.USUAL_THICKNESS * reach)
        least = sizes.larger(least, thresholds.LEAST_THICKNESS * reach)
        least = sizes.larger(least, self.thickness // stride[0])
        count = sizes.divide_up(length, least)
        own = sizes.divide_up(length, count)
        return Windows(count, own, sizes.smaller(own + 2 * reach, length), length, reach)


@dataclasses.dataclass(frozen=True)
class Windows:
    """Slabs that overlap, and stay within the state. Each plane belongs to one of them.

    Attributes:
        count: The number of windows.
        own, span: The planes that belong to each, and those that it holds.
        length: The planes of the state.
        reach: The least distance from a window's own planes to its end, unless that is the state's.
    """

    count: Size
    own: Size
    span: Size
    length: Size
    reach: int

    def start(self, index: Size) -> Size:
        wanted = sizes.larger(index * self.own - self.reach, 0)
        return sizes.smaller(wanted, self.length - self.span)

    def keep_own(self, x: Tensor, index: Size, margins: Sequence[int] = (0, 0)) -> Tensor:
        """Sets to zero the planes of a window that are another's, or in the state's `margins`."""
        if _is_one(self.count) and not any(margins):
            return x
        first = sizes.larger(index * self.own, margins[0])
        end = sizes.smaller((index + 1) * self.own, self.length - margins[1])
        return keep_planes(x, first - self.start(index), end - self.start(index))

    def sweep(self, turn: Callable, carried: Tensors) -> list[Tensor]:
        return _sweep(self.count, turn, carried)


def keep_planes(x: Tensor, first: Size, end: Size) -> Tensor:
    """Sets the planes before `first`, and from `end` on, to zero."""
    batch, count, *rest = shape = sizes.for_reshaping(x)
    if all(map(sizes.is_known, (first, end, count))) and first <= 0 and end >= count:
        return x
    planes = ops.expand_dims(ops.arange(count), 1)
    mask = ops.cast((planes >= first) & (planes < end), x.dtype)
    return backend.reshape(backend.reshape(x, [batch, count, math.prod(rest)]) * mask, shape)


def _sweep(count: Size, turn: Callable, carried: Tensors) -> list[Tensor]:
    """Nothing that follows may overwrite a buffer until the sweep has read all of it."""
    done = turn(0, *carried) if _is_one(count) else backend.loop(count, turn, carried)
    return [backend.after(done, x) for x in done]


def _least_values() -> int:
    if not backend.on_gpu():
        return thresholds.LEAST_SLAB_VALUES
    factor = thresholds.GPU_SLAB_UNDER_XLA if backend.for_xla() else thresholds.GPU_SLAB
    return factor * thresholds.LEAST_SLAB_VALUES


def _is_one(count: Size) -> bool:
    return sizes.is_known(count) and count == 1


def _choose_axis(lengths: Sequence[int | None], stride: Stride) -> int:
    """Returns the first axis that gives enough slabs, or else the one that gives the most."""

    def merit(axis: int) -> tuple[float, int]:
        if (length := lengths[axis]) is None:  # An axis that is coarsened more is likely longer.
            return thresholds.WINDOWS, stride[axis]
        return min(2 * thresholds.WINDOWS, length / max(stride[axis], _LONG_SLAB)), 0

    return max(range(len(stride)), key=merit)
