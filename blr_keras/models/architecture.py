"""Descriptions of a segmentation network. Nothing here needs TensorFlow."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

PAPER_WIDTH = 6


def u_shape(*repeats: int) -> tuple[int, ...]:
    """Levels that go down and up again, with `repeats` steps at each stop."""
    stops = [min(index, len(repeats) - 1 - index) for index in range(len(repeats))]
    return tuple(level for level, count in zip(stops, repeats, strict=True) for _ in range(count))


PAPER_LEVELS = u_shape(3, 4, 4, 4, 4, 4, 4)


@dataclasses.dataclass(frozen=True)
class Architecture:
    """The arguments of `Segmenter` that decide its weights."""

    num_classes: int = 2
    rank: int = 8
    max_rank: int = 8
    levels: tuple[int, ...] = PAPER_LEVELS
    width: int = PAPER_WIDTH
    kernel_size: int | tuple[int, ...] = 3
    axes: tuple[tuple[int, ...], ...] | None = None
    transform: str = "haar"
    block: str = "blr"

    @property
    def is_flat(self) -> bool:
        """Whether the network treats each slice of the first axis by itself."""
        coarsens = max(self.levels) and (not self.axes or any(0 in axes for axes in self.axes))
        return not coarsens and not isinstance(self.kernel_size, int) and self.kernel_size[0] == 1

    def adapts(self, level: int) -> bool:
        """Whether blocks at this level use `rank`. As in the paper, the finest do not."""
        return level > 0 or max(self.levels) == 0

    def block_ranks(self, level: int) -> tuple[int, int]:
        """The rank and the largest rank of a block at this level."""
        if self.adapts(level):
            return self.rank, self.max_rank
        finest = min(self.width, max(PAPER_WIDTH, self.max_rank))
        return finest, finest


@dataclasses.dataclass(frozen=True)
class Usage:
    """How raw volumes meet the network. Training settles it, and it is saved with the model.

    Attributes:
        standardize: Whether each input is brought to mean 0 and variance 1.
        slice_axis: The input's axis that the network sees first.
        working_size: The size that each of the input's axes is resampled to; None keeps it.
        views: How many shifted copies of an input a prediction averages.
        mirror: Whether half of those are also mirrored along the network's last axis.
        follows_motion: Whether a prediction is steadied with that of the neighbouring slices.
        follows_edges: Whether it is enlarged along the edges of the full-size slices.
        coding: The user's ids and mask colours, as `data.Coding.to_config` gives them.
    """

    standardize: bool = True
    slice_axis: int = 0
    working_size: tuple[int | None, ...] = ()
    views: int = 1
    mirror: bool = False
    follows_motion: bool = False
    follows_edges: bool = False
    coding: dict[str, Any] | None = None

    def working_voxels(self, shape: Sequence[int]) -> int:
        sizes = zip(shape[:3], self.working_size or shape[:3], strict=True)
        return math.prod(new or old for old, new in sizes)

    def host_bytes(self, shape: Sequence[int], classes: int) -> int:
        """The memory for an input of `shape` and its results, apart from the network's own."""
        channels = shape[-1] + classes
        turning = 4 * channels if self.slice_axis else 0
        return 8 * self.working_voxels(shape) * channels + math.prod(shape[:3]) * (1 + turning)


def axes_by_spacing(
    spacing: Sequence[float], candidates: Sequence[int], depth: int
) -> tuple[tuple[int, ...], ...]:
    """The axes for each coarsening: one with coarse voxels waits for the others to catch up."""
    spacing = list(spacing)
    coarsenings = []
    for _ in range(depth):
        finest = min(spacing[axis] for axis in candidates)
        axes = tuple(axis for axis in candidates if spacing[axis] < 1.9 * finest)
        for axis in axes:
            spacing[axis] *= 2
        coarsenings.append(axes)
    return tuple(coarsenings)
