"""Checks of the arguments and shapes that several layers share."""

import numbers
from collections.abc import Collection, Iterable, Sequence
from typing import Any

Shape = tuple[int | None, ...]
Axes = tuple[int, ...]


def integer(name: str, value: Any, minimum: int | None = 1) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or (minimum is not None and value < minimum):
        bound = "" if minimum is None else f" of at least {minimum}"
        raise ValueError(f"`{name}` takes integers{bound}. Received: {value!r}")
    return int(value)


def integers(name: str, values: Any, minimum: int | None = 1) -> tuple[int, ...]:
    values = values if isinstance(values, Iterable) else [values]
    return tuple(integer(name, value, minimum) for value in values)


def choice(name: str, value: str, allowed: Collection[str]) -> str:
    if value not in allowed:
        raise ValueError(f"`{name}` must be one of {list(allowed)}. Received: {value!r}")
    return value


def kernel_size(value: int | Sequence[int]) -> int | tuple[int, ...]:
    sizes = integers("kernel_size", value)
    if any(size % 2 == 0 for size in sizes):
        raise ValueError(f"`kernel_size` must be odd, to have a centre. Received: {value!r}")
    return sizes if isinstance(value, Iterable) else sizes[0]


def spatial_rank(owner: str, shape: Shape) -> int:
    """The number of spatial axes of an input, which must be 1, 2 or 3."""
    if not 3 <= len(shape) <= 5 or shape[-1] is None:
        raise ValueError(
            f"{owner} takes (batch, *spatial, channels), with 1 to 3 spatial axes and a known "
            f"number of channels. Received shape: {tuple(shape)}"
        )
    return len(shape) - 2


def taps(owner: str, size: int | tuple[int, ...], shape: Shape) -> tuple[int, ...]:
    """A kernel's size along each spatial axis of an input."""
    axes = spatial_rank(owner, shape)
    sizes = (size,) * axes if isinstance(size, int) else tuple(size)
    if len(sizes) != axes:
        raise ValueError(
            f"`kernel_size` needs one entry for each of the {axes} spatial axes of the input "
            f"{tuple(shape)}. Received: {size}"
        )
    return sizes


def resolve_axes(axes: Axes | None, rank: int) -> Axes:
    """Sorted, non-negative spatial axes; None means all."""
    if axes is None:
        return tuple(range(rank))
    resolved = sorted({axis % rank for axis in axes if -rank <= axis < rank})
    if not axes or len(resolved) != len(axes):
        raise ValueError(
            f"`axes` must name distinct spatial axes, from 0 to {rank - 1} for this input (the "
            f"batch axis is not counted). Received: {axes}"
        )
    return tuple(resolved)


def coarsened_shape(shape: Shape, axes: Axes) -> Shape:
    """Returns the shape after halving `axes`, which doubles the channels for each."""
    batch, *sizes, channels = shape
    for axis in axes:
        if (size := sizes[axis]) is not None:
            if size % 2:
                raise ValueError(
                    f"Coarsening halves spatial axis {axis}, so its size must be even. Received "
                    f"shape: {tuple(shape)}. Pad the input."
                )
            sizes[axis] = size // 2
    return (batch, *sizes, channels and channels * 2 ** len(axes))
