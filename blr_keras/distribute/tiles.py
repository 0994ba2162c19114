"""Cutting a volume into tiles that overlap by as much as a network really looks."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from absl import logging

from blr_keras.distribute.volume import Box

USUAL_TILE_VALUES = 2**26  # Of one state. A forward pass takes about four.
# A tile grows until it is this many margins long, so that most of the work on it counts.
_MARGINS_IN_A_TILE = 8
_TOLERANCE = 1e-3  # Of the outputs' standard deviation.
_FARTHEST, _PROBE_WIDTH = 128, 16


@dataclasses.dataclass(frozen=True)
class Tile:
    """The box that is read, and the box within it whose result is kept, both in the volume."""

    read: Box
    kept: Box

    @property
    def inner(self) -> Box:
        """The kept box, counted from the tile's own corner."""
        pairs = zip(self.kept, self.read, strict=True)
        return tuple(slice(k.start - r.start, k.stop - r.start) for k, r in pairs)


@dataclasses.dataclass(frozen=True)
class Tiling:
    """Tiles of at most `tile` voxels over a volume of `sizes`, which drop `margins` at each cut."""

    sizes: tuple[int, ...]
    tile: tuple[int, ...]
    margins: tuple[int, ...]

    def __iter__(self) -> Iterator[Tile]:
        """Yields them with the last axis running fastest."""
        by_axis = map(_cut_axis, self.sizes, self.tile, self.margins)
        for spans in itertools.product(*by_axis):
            yield Tile(*zip(*spans, strict=True))

    @classmethod
    def fit(
        cls,
        sizes: Sequence[int],
        strides: Sequence[int],
        margins: Mapping[int, int],
        usual_voxels: float,
        most_voxels: float,
    ) -> "Tiling":
        """Chooses tiles that start at multiples of `strides`, and are as near to cubes as may be.

        Args:
            sizes: The volume's.
            strides: The network's total stride along each axis.
            margins: By axis, what `measure_margins` has found. Other axes are not cut.
            usual_voxels: Those of a tile, unless its margins ask for more.
            most_voxels: Those that fit the memory.
        """
        tile = list(sizes)

        def shrink(voxels: float, least: Callable[[int], int]) -> None:
            while math.prod(tile) > voxels and (axes := [a for a in margins if tile[a] > least(a)]):
                axis = max(axes, key=lambda a: tile[a] / max(margins[a], 1e-3))
                tile[axis] = (tile[axis] - 1) // strides[axis] * strides[axis]

        shrink(usual_voxels, lambda a: max(_MARGINS_IN_A_TILE * margins[a], strides[a]))
        shrink(most_voxels, lambda a: (3 if margins[a] else 1) * strides[a])
        return cls.of(sizes, tile, strides, margins)

    @classmethod
    def of(
        cls,
        sizes: Sequence[int],
        tile: Sequence[int],
        strides: Sequence[int],
        margins: Mapping[int, int],
    ) -> "Tiling":
        """Returns tiles of about the size `tile`, and warns if the margins do not fit in."""
        lengths, taken = [], []
        for axis, (size, length, stride) in enumerate(zip(sizes, tile, strides, strict=True)):
            wanted = margins.get(axis, 0) if length < size else 0
            margin = min(wanted, max(1, length // 3 // stride) * stride)
            if margin < wanted:
                logging.warning(
                    "Along axis %d, tiles of %d voxels are too short for this network, which looks "
                    "%d voxels to either side. Seams may show.",
                    *(axis, length, wanted),
                )
            aligned = max(length // stride * stride, 2 * margin + stride)
            lengths.append(min(aligned, size) if length < size else size)
            taken.append(margin)
        return cls(tuple(sizes), tuple(lengths), tuple(taken))


def measure_margins(
    network: Callable[[np.ndarray], np.ndarray],
    strides: Sequence[int],
    channels: int,
    axes: Sequence[int],
) -> dict[int, int]:
    """Returns for each of `axes` how far from a cut a network's outputs still feel that cut.

    Each leapfrog step widens the receptive field, but passes on only a small part of a change. So
    this is far less than the field in theory. It is measured on a long, thin bar of noise.

    Args:
        network: From `(*spatial, channels)` to outputs that keep all of `axes`, at any scale.
        strides: Its total stride along each axis. Each margin is a multiple.
        channels: Those of its input.
        axes: Those to measure.
    """
    rng, margins = np.random.default_rng(0), {}
    for axis in axes:
        shape = [_PROBE_WIDTH + -_PROBE_WIDTH % stride for stride in strides]
        steps = -(-_FARTHEST // strides[axis])
        shape[axis] = 2 * steps * strides[axis]
        bar = np.moveaxis(rng.standard_normal((*shape, channels), np.float32), axis, 0)
        bar[: len(bar) // 2] += 2 * rng.choice([-1, 1], channels)  # An object beyond the cut.
        whole, half = (
            np.moveaxis(network(np.moveaxis(x, 0, axis)), _find_axis(axis, axes), 0)
            for x in (bar, bar[len(bar) // 2 :])
        )
        errors = np.abs(whole[len(half) :] - half).reshape(steps, -1).max(axis=1)
        felt = np.flatnonzero(errors > _TOLERANCE * whole.std())
        margins[axis] = int(felt.max(initial=-1) + 1) * strides[axis]
        if margins[axis] >= _FARTHEST:
            logging.warning(
                "Along axis %d, the network looks over %d voxels to either side. Seams may show.",
                *(axis, _FARTHEST),
            )
    return margins


def _find_axis(axis: int, axes: Sequence[int]) -> int:
    """Returns the output's axis for one of the input. The output may lack those not in `axes`."""
    return sorted(axes).index(axis)


def _cut_axis(size: int, length: int, margin: int) -> Iterator[tuple[slice, slice]]:
    """Yields what each tile reads along one axis, and what it keeps."""
    done = 0
    while done < size:
        start = max(0, done - margin)
        stop = min(size, start + length)
        yield slice(start, stop), slice(done, done := stop if stop == size else stop - margin)
