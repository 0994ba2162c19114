"""The grid on which the coarse network sees an input. Nothing here needs TensorFlow."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TypeVar

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Grid:
    """
    Attributes:
        axis: The input's axis along which it is cut into slices.
        size: The size to which those are resampled. None keeps their own.
        standardize: Whether each input is brought to mean 0 and variance 1.
        ranges: For each channel on an absolute scale, as CT is, the lowest and highest value that
            matter. Such a channel is scaled by these, the same for every input. Others have None.
        shrink: For a network that was trained on whole volumes, in place of `axis` and `size`: how
            many of an input's voxels make one of the grid's, along each axis.
        orientation, spacing: Those of that input, if they are known. Others are brought to them.
        flow_area: The most pixels of a slice in the optical flow, unless `size` has more.
    """

    axis: int = 0
    size: tuple[int, ...] | None = None
    standardize: bool = True
    ranges: tuple[tuple[float, float] | None, ...] = ()
    shrink: tuple[float, ...] = ()
    orientation: str | None = None
    spacing: tuple[float, ...] | None = None
    flow_area: int = 240 * 427  # Finer flow takes longer, and carries labels no better.

    def slices_first(self, by_axis: Sequence[T]) -> tuple[T, ...]:
        """Puts an input's shape or spacing in the order of the grid's axes."""
        return by_axis[self.axis], *(by_axis[axis] for axis in range(3) if axis != self.axis)

    def shape(self, input_shape: Sequence[int]) -> tuple[int, ...]:
        depth, *plane = self.slices_first(input_shape)
        return depth, *(self.size or plane)

    def host_bytes(self, input_shape: Sequence[int], classes: int) -> int:
        """The memory for an input and its results, apart from the network's own."""
        channels = input_shape[-1] + classes
        turning = 4 * channels if self.axis else 0
        working = 8 * math.prod(self.shape(input_shape)) * channels
        return working + math.prod(input_shape[:3]) * (1 + turning)
