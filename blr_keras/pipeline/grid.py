"""How a model saw its training data, and so how it wants every input. It needs no TensorFlow."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from nibabel import orientations

from blr_keras.data.disk_cache import UNPACKED_BYTES

T = TypeVar("T")
ByChannel = tuple[float, ...]

_FLOW_VALUES, _PROPAGATION_CACHES = 6, 5


def round_size(size: float) -> int:
    """Returns the nearest number of voxels, which is at least 1."""
    return max(1, int(size + 0.5))


@dataclasses.dataclass(frozen=True)
class Intensities:
    """The values of a typical training input, to which those of other inputs are matched.

    Attributes:
        mean, scale: The network takes `(value - mean) * scale`.
        floor, ceiling: Values beyond these are cut off.
        levels: Each field of `intensity.Levels`, by its name.
        skips_flat: Whether areas of one value, such as padding, are left out of the levels.
    """

    mean: ByChannel
    scale: ByChannel
    floor: ByChannel
    ceiling: ByChannel
    levels: dict[str, ByChannel]
    skips_flat: bool


@dataclasses.dataclass(frozen=True)
class Grid:
    """How an input is oriented, resampled and scaled before the network takes it.

    Whatever the grid or an input does not state is taken to match. Fields with a value for each
    axis are in the order of the grid's axes, unless they say otherwise.

    Attributes:
        axis: The training input's axis that became the first, along which it was cut into slices.
        size: The working size of that input's slices. None keeps their own.
        standardize: Whether values are brought to the network's scale at all.
        ranges: For each channel on an absolute scale, as CT is, the lowest and highest value that
            matter. Such a channel is scaled by these. Other channels have None.
        downsampling: For a grid in physical space, in place of `axis` and `size`: how many voxels
            of `spacing` make one of the grid's.
        directions: Where each axis points, as a vector of right, anterior and superior.
        axes: Names of the training input's axes, in its own order.
        spacing: The voxel size to which inputs are resampled. An axis with None keeps its own.
        spacing_spread: The largest factor by which a training input differed from `spacing`.
        unit: The unit of `spacing`.
        trained_shape: The training input's size at `spacing`. Slices of other sizes are resized by
            the same factor as its slices were. Without it, all are resized to `size`.
        slice_distance: The distance between the training input's slices, in working pixels.
        pixel_aspect: For a model of photographs, their pixels' width over their height. Such a
            model sees every frame with the same number of pixels. None for a model of scans.
        intensities: The training data's values. Without them, each input is standardised by its
            own mean and variance.
        flow_area: The most pixels of a slice in the optical flow, unless its working size has more.
    """

    axis: int = 0
    size: tuple[int, ...] | None = None
    standardize: bool = True
    ranges: tuple[tuple[float, float] | None, ...] = ()
    downsampling: tuple[float, ...] = ()
    directions: tuple[tuple[float, ...], ...] | None = None
    axes: tuple[str, ...] | None = None
    spacing: tuple[float | None, ...] = (None, None, None)
    spacing_spread: float = 1.0
    unit: str | None = None
    trained_shape: tuple[int, ...] | None = None
    slice_distance: float | None = None
    pixel_aspect: float | None = None
    intensities: Intensities | None = None
    flow_area: int = 240 * 427  # Finer flow takes longer, and propagates labels no better.

    @property
    def label_axis(self) -> int | None:
        """The training input's axis whose slices are the grid's. One in physical space has none."""
        return None if self.downsampling else self.axis

    @property
    def voxel_size(self) -> tuple[float, ...]:
        """The voxel size of a grid in physical space. An unknown spacing counts as 1."""
        pairs = zip(self.spacing, self.downsampling or (1, 1, 1), strict=True)
        return tuple((spacing or 1) * factor for spacing, factor in pairs)

    @property
    def orientation(self) -> str | None:
        """Where the training input's own axes point, such as "RAS", if that is known."""
        if not self.directions:
            return None
        columns = zip(*self.slices_back(self.directions), (0, 0, 0), strict=True)
        return "".join(orientations.aff2axcodes(np.array([*columns, (0, 0, 0, 1)])))

    def slices_first(self, by_axis: Sequence[T]) -> tuple[T, ...]:
        """Puts the training input's shape or spacing in the order of the grid's axes."""
        return by_axis[self.axis], *(by_axis[axis] for axis in range(3) if axis != self.axis)

    def slices_back(self, by_axis: Sequence[T]) -> tuple[T, ...]:
        """Undoes `slices_first`."""
        return *by_axis[1 : 1 + self.axis], by_axis[0], *by_axis[1 + self.axis : 3]

    def choose_working_size(
        self,
        plane: Sequence[Any],
        pixel_aspect: float | None = None,
        to_size: Callable = round_size,
    ) -> tuple[Any, ...] | None:
        """Returns the working size of slices that are on the grid, or None to keep their own.

        Args:
            plane: Height and width of the slices, as numbers or as tensors of floats.
            pixel_aspect: Their pixels' width over their height, if it is known.
            to_size: Does what `round_size` does, for that kind of number.
        """
        if not self.trained_shape or not (self.size or self.pixel_aspect):
            return self.size
        trained = self.trained_shape[1:]
        height, width = plane
        if self.pixel_aspect:
            width = width * ((pixel_aspect or self.pixel_aspect) / self.pixel_aspect)
            zoom = (math.prod(trained) / (height * width)) ** 0.5
            height, width = zoom * height, zoom * width
        triples = zip((height, width), self.size or trained, trained, strict=True)
        return tuple(to_size(own * working / whole) for own, working, whole in triples)

    def shape(self, input_shape: Sequence[int]) -> tuple[int, ...]:
        """Returns the slices and working size of an input with the training input's geometry."""
        depth, *plane = self.slices_first(input_shape)
        return depth, *(self.choose_working_size(plane) or plane)

    def temporary_bytes(
        self, input_shape: Sequence[int], classes: int, propagates: bool, reorients: bool = False
    ) -> int:
        """Returns about the most that the temporary files of a run on an input take at one time.

        Args:
            input_shape: The input's shape with the training input's geometry, and its channels.
            classes: Number of classes, with the background.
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
