"""The grid on which the coarse network sees an input. Nothing here needs TensorFlow."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TypeVar

from blr_keras.data.disk_cache import UNPACKED_BYTES

T = TypeVar("T")

_FLOW_VALUES, _PROPAGATION_CACHES = 6, 5


@dataclasses.dataclass(frozen=True)
class Grid:
    """How an input is oriented, resampled and scaled before the network takes it.

    Attributes:
        axis: The input's axis that becomes the first, along which it is cut into slices.
        size: The working size, to which those slices are resized. None keeps their own.
        standardize: Whether each input is brought to mean 0 and variance 1.
        ranges: For each channel on an absolute scale, as CT is, the lowest and highest value that
            matter. Such a channel is scaled by these, the same for every input. Others have None.
        downsampling: For a grid in physical space, in place of `axis` and `size`: how many voxels
            of `spacing` make one of the grid's, along each axis.
        orientation: Where the axes of such a grid point, such as "RAS", if that is known.
        spacing: The voxel size to which inputs are resampled first, if that is known.
        unit: That of `spacing`, if it is known.
        flow_area: The most pixels of a slice in the optical flow, unless `size` has more.
    """

    axis: int = 0
    size: tuple[int, ...] | None = None
    standardize: bool = True
    ranges: tuple[tuple[float, float] | None, ...] = ()
    downsampling: tuple[float, ...] = ()
    orientation: str | None = None
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    flow_area: int = 240 * 427  # Finer flow takes longer, and propagates labels no better.

    @property
    def label_axis(self) -> int | None:
        """The input's axis whose slices are the grid's. A grid in physical space has none."""
        return None if self.downsampling else self.axis

    @property
    def voxel_size(self) -> tuple[float, ...]:
        """That of a grid in physical space. Where no spacing is known, an input's voxel is 1."""
        pairs = zip(self.spacing or (1, 1, 1), self.downsampling or (1, 1, 1), strict=True)
        return tuple(spacing * factor for spacing, factor in pairs)

    def measure_downsampling(self, input_shape: Sequence[int]) -> float:
        """Returns how many of an input's pixels one of the working size is wide."""
        return math.sqrt(math.prod(input_shape[:3]) / math.prod(self.shape(input_shape)))

    def slices_first(self, by_axis: Sequence[T]) -> tuple[T, ...]:
        """Puts an input's shape or spacing in the order of the grid's axes."""
        return by_axis[self.axis], *(by_axis[axis] for axis in range(3) if axis != self.axis)

    def shape(self, input_shape: Sequence[int]) -> tuple[int, ...]:
        """Returns an input's slices, height and width at the working size."""
        depth, *plane = self.slices_first(input_shape)
        return depth, *(self.size or plane)

    def temporary_bytes(
        self, input_shape: Sequence[int], classes: int, propagates: bool, reorients: bool = False
    ) -> int:
        """Returns about the most that the temporary files of a run on an input take at one time.

        Args:
            input_shape: With its channels.
            classes: How many there are, with the background.
            propagates: Whether results are propagated from slice to slice.
            reorients: Whether the input needs other axes, for a reason other than `axis`.
        """
        depth, *plane = self.shape(input_shape)
        voxels, working = math.prod(input_shape[:3]), depth * math.prod(plane)
        values = [working * input_shape[-1], working * max(input_shape[-1], classes)]
        if propagates:
            followed = max(working, min(voxels, depth * self.flow_area))
            values += [followed * _FLOW_VALUES, *[followed * classes] * _PROPAGATION_CACHES]
        if reorients or self.axis:
            values += [voxels * input_shape[-1], voxels * classes]
        unpacked = sum(min(2 * count, UNPACKED_BYTES // 2) for count in values)
        return 2 * sum(values) + unpacked + 2 * min(voxels, UNPACKED_BYTES)
