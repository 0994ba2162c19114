"""Cutting a volume into tiles that overlap by as much as a network really looks."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from blr_keras.distribute.volume import Box
from blr_keras.errors import InputError

USUAL_TILE_VALUES = 2**26  # Of one state. A forward pass takes about four.
# A tile grows until it is this many margins long, so that most of the work on it counts.
_MARGINS_IN_A_TILE = 8
_TOLERANCE = 1e-3  # Of the outputs' standard deviation.
_PROBE_WIDTH, _FIRST_REACH, _FARTHEST = 16, 128, 1024
_EVERYWHERE = 2**40  # The margin of a network that looks along the whole axis.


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
        """Yields the tiles, with the last axis running fastest."""
        by_axis = map(_cut_axis, self.sizes, self.tile, self.margins)
        for spans in itertools.product(*by_axis):
            yield Tile(*zip(*spans, strict=True))


@dataclasses.dataclass(frozen=True)
class Tiler:
    """Chooses the tiles on which a network gives the outputs of the whole volume.

    Attributes:
        network: Maps standardised `(*spatial, channels)` to outputs, at any resolution.
        strides: The network's total stride along each axis. Tiles start at its multiples.
        channels: Number of input channels.
        width: Number of channels that the network holds for each voxel.
        collapsed: The axes that the outputs lack, which are never cut.
        shifts: Whether a tile is also predicted shifted by up to a stride.
    """

    network: Callable[[np.ndarray], np.ndarray]
    strides: Sequence[int]
    channels: int
    width: int
    collapsed: Sequence[int] = ()
    shifts: bool = False

    @property
    def usual_voxels(self) -> float:
        """The voxels of a tile, unless its margins ask for more or the memory for fewer."""
        return USUAL_TILE_VALUES / max(self.width, self.channels)

    def fit(self, sizes: Sequence[int], most_voxels: float) -> Tiling:
        """Returns tiles of at most `most_voxels`, which are as near to cubes as may be."""
        tile, strides, usual = list(sizes), self.strides, min(self.usual_voxels, most_voxels)
        axes = range(len(sizes)) if math.prod(sizes) > usual else ()
        margins = self.measure_margins(sizes, axes)

        def shrink(voxels: float, least: Callable[[int], int]) -> None:
            while math.prod(tile) > voxels and (axes := [a for a in margins if tile[a] > least(a)]):
                axis = max(axes, key=lambda a: tile[a] / max(margins[a], 1e-3))
                tile[axis] = (tile[axis] - 1) // strides[axis] * strides[axis]

        shrink(usual, lambda a: max(_MARGINS_IN_A_TILE * margins[a], strides[a]))
        shrink(most_voxels, lambda a: 2 * margins[a] + strides[a])
        if math.prod(tile) > most_voxels:
            raise InputError(
                f"Tiles without seams need {math.prod(tile):,} voxels, but there is memory for "
                f"{int(most_voxels):,}. {_explain(max(margins.values(), default=0))}"
            )
        return _aligned(sizes, tile, strides, margins)

    def cut(self, sizes: Sequence[int], tile: Sequence[int], setting: str) -> Tiling:
        """Returns tiles of about the size `tile`, which the user has asked for by `setting`."""
        margins = self.measure_margins(sizes, [a for a, n in enumerate(sizes) if tile[a] < n])
        for axis, margin in margins.items():
            least = min(2 * margin + self.strides[axis], sizes[axis])
            if margin and tile[axis] < least:
                raise InputError(
                    f"Along axis {axis}, tiles of {tile[axis]} voxels would leave seams. Raise "
                    f"{setting} to {least} or more. {_explain(margin)}"
                )
        return _aligned(sizes, tile, self.strides, margins)

    def measure_margins(self, sizes: Sequence[int], axes: Sequence[int]) -> dict[int, int]:
        """Returns, for those `axes` that the outputs keep, how far from a cut they still feel it.

        Each leapfrog step widens the receptive field, but passes on only a small part of a change.
        So a margin is far less than the field in theory. It is a multiple of the stride.
        """
        rng, margins = np.random.default_rng(0), {}
        for axis in (axis for axis in axes if axis not in self.collapsed):
            stride = self.strides[axis]
            # Five is odd, so that a network with a larger stride than was assumed feels the cut.
            reach = max(5, -(-_FIRST_REACH // stride)) * stride
            while (margin := self._probe(axis, reach, rng)) == reach:
                if reach >= min(_FARTHEST, sizes[axis] / 2):
                    margin = _EVERYWHERE
                    break
                reach *= 3
            margins[axis] = margin + stride * (self.shifts and margin > 0)
        return margins

    def _probe(self, axis: int, reach: int, rng: np.random.Generator) -> int:
        """Cuts a thin bar of noise in two, and returns how far that is felt, up to `reach`."""
        shape = [_PROBE_WIDTH + -_PROBE_WIDTH % stride for stride in self.strides]
        shape[axis] = 2 * reach
        bar = np.moveaxis(rng.standard_normal((*shape, self.channels), np.float32), axis, 0)
        bar[:reach] += 2 * rng.choice([-1, 1], self.channels)  # An object beyond the cut.
        output_axis = axis - sum(other < axis for other in self.collapsed)
        whole, half = (
            np.moveaxis(self.network(np.moveaxis(x, 0, axis)), output_axis, 0)
            for x in (bar, bar[reach:])
        )
        errors = np.abs(whole[-len(half) :] - half).reshape(len(half), -1).max(axis=1)
        felt = np.flatnonzero(errors > _TOLERANCE * whole.std()).max(initial=-1) + 1
        return -(-int(felt) * reach // (len(half) * self.strides[axis])) * self.strides[axis]


def _explain(margin: int) -> str:
    if margin < _EVERYWHERE:
        return f"The network looks {margin} voxels to either side."
    return (
        "The model's outputs depend on its whole input, as with group or instance normalisation, "
        "global pooling, or the standardisation of a Segmenter within another model. Use batch or "
        "layer normalisation, and pass a Segmenter by itself."
    )


def _aligned(
    sizes: Sequence[int], tile: Sequence[int], strides: Sequence[int], margins: Mapping[int, int]
) -> Tiling:
    """Returns the tiling in whole strides. Only the axes in `margins` are cut."""
    lengths, taken = list(sizes), [0] * len(sizes)
    for axis, margin in margins.items():
        if tile[axis] < sizes[axis]:
            lengths[axis] = min(max(1, tile[axis] // strides[axis]) * strides[axis], sizes[axis])
            taken[axis] = margin
    return Tiling(tuple(sizes), tuple(lengths), tuple(taken))


def _cut_axis(size: int, length: int, margin: int) -> Iterator[tuple[slice, slice]]:
    """Yields what each tile reads along one axis, and what it keeps."""
    done = 0
    while done < size:
        start = max(0, done - margin)
        stop = min(size, start + length)
        yield slice(start, stop), slice(done, done := stop if stop == size else stop - margin)
