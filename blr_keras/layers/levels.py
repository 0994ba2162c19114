"""Which axes each coarsening halves, and the shapes that follow."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from blr_keras.layers import arguments
from blr_keras.layers.arguments import Axes, Shape

AxesArgument = int | Sequence[int] | Sequence[Sequence[int]] | None


def axes_argument(axes: Any, depth: int) -> tuple[Axes, ...] | None:
    """Returns a tuple of axes for each of `depth` coarsenings; one set of axes is repeated."""
    if axes is None:
        return None
    if not isinstance(axes, Iterable) or not all(isinstance(entry, Iterable) for entry in axes):
        axes = [axes] * depth
    if len(axes := list(axes)) != depth:
        raise ValueError(
            f"`axes` takes spatial axes such as (1, 2), or one such tuple for each of the {depth} "
            f"coarsenings in `levels`. Received: {axes}"
        )
    return tuple(arguments.integers("axes", entry, None) for entry in axes)


def coarsenings(axes: Sequence[Axes] | None, depth: int, rank: int) -> tuple[Axes, ...]:
    """The axes halved on the way from level 0 to 1, from 1 to 2, and so on."""
    return tuple(arguments.resolve_axes(axes[i] if axes else None, rank) for i in range(depth))


def total_stride(halved: Sequence[Axes], rank: int) -> tuple[int, ...]:
    """Returns how many input voxels a coarsest voxel spans along each axis."""
    return tuple(2 ** sum(axis in axes for axes in halved) for axis in range(rank))


def finest_shape(shape: Shape, halved: Sequence[Axes]) -> Shape:
    """Returns the shape at level 0 of a state that has `shape` after these coarsenings."""
    batch, *sizes, channels = shape
    strides = total_stride(halved, len(sizes))
    sizes = [size and size * stride for size, stride in zip(sizes, strides, strict=True)]
    return (batch, *sizes, channels and channels // math.prod(strides))


def level_shapes(shape: Shape, halved: Sequence[Axes]) -> list[Shape]:
    """Returns the state's shape at each level, from that at level 0."""
    multiples = total_stride(halved, len(shape) - 2)
    if any(size and size % multiple for size, multiple in zip(shape[1:-1], multiples, strict=True)):
        raise ValueError(
            f"With {len(halved)} coarsenings, the spatial sizes must be multiples of {multiples}. "
            f"Received shape: {tuple(shape)}. Pad the input, or use Segmenter, which does."
        )
    shapes = [tuple(shape)]
    for axes in halved:
        shapes.append(arguments.coarsened_shape(shapes[-1], axes))
    return shapes
