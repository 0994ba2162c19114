"""Whether an input is a film or a volume, and where its voxels are."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Self

import numpy as np

from blr_keras.data import units
from blr_keras.data.formats.source import Source, stack
from blr_keras.data.memory import require_memory

_RAS_TO_LPS = np.diag([-1.0, -1, 1, 1])
_PHOTOS = (".jpg", ".jpeg")


def find_time_axis(source: Source) -> int | None:
    """Returns the axis of a film's frames, or None for a volume or a single picture.

    A film is a video, a file with an axis of time, or frames that are in colour, in JPEG, or given
    a pixel size alone. Whatever has a spacing between its slices is a volume.
    """
    if "t" in source.axes:
        axis = source.axes.index("t")
        return axis if source.shape[axis] > 1 else None
    are_photos = any(Path(name).suffix.lower() in _PHOTOS for name in source.slice_files)
    is_colour = source.shape[3] == 3 and source.has_colours
    is_filmed = source.is_video or is_colour or are_photos or bool(source.as_in_file)
    return 0 if is_filmed and not source.spacing and source.shape[0] > 1 else None


def is_film(source: Source) -> bool:
    """Whether one of an input's axes is time, as `find_time_axis` decides."""
    return find_time_axis(source) is not None


@dataclasses.dataclass(frozen=True, eq=False)
class Geometry:
    """The positions of an input's voxels.

    Attributes:
        affine: The 4x4 matrix from a voxel's indices to the x, y and z of its centre.
        unit: The unit of those: "px" without a spacing, and "" for a spacing without a unit.
        space: "LPS" if they run to the left, posterior and superior, as in DICOM and ITK, or "".
        axes: The axes of space: two for a picture or a film, and otherwise three.
    """

    affine: np.ndarray
    unit: str
    space: str
    axes: tuple[int, ...]

    @classmethod
    def of(cls, source: Source, time_axis: int | None = None) -> Self:
        """Reads the geometry that an input states. Without any, positions are indices."""
        flat = time_axis
        if flat is None:
            flat = next((axis for axis in range(3) if source.shape[axis] == 1), None)
        axes = tuple(axis for axis in range(3) if axis != flat)
        if source.affine is not None:
            unit = source.unit if source.unit and units.are_convertible(source.unit, "mm") else "mm"
            return cls(
                _RAS_TO_LPS @ units.convert_affine(source.affine, "mm", unit), unit, "LPS", axes
            )
        sizes = np.array(source.spacing or (1.0, 1.0, 1.0))
        has_pixel_size = bool(not source.spacing and source.pixel_size and flat is not None)
        if has_pixel_size:
            sizes[list(axes)] = source.pixel_size
        is_stated = source.unit and (source.spacing or has_pixel_size)
        unit = str(source.unit) if is_stated else "" if (sizes != 1).any() else "px"
        # The axes run z, y, x, unless the file says that they are in another order.
        places = {name: "xyz".find(name) for name in ("x", "y", "z")}
        order = sorted((2, 1, 0), key=lambda axis: places.get(source.axes[axis], 2))
        return cls(np.diag([*sizes, 1])[[*order, 3]], unit, "", axes)

    @property
    def steps(self) -> np.ndarray:
        """The step from one voxel to the next along each of `axes`, as the columns of a matrix."""
        return self.affine[:3, self.axes]

    @property
    def voxel_size(self) -> float:
        """The volume of a voxel, or with two `axes` its area."""
        return float(np.sqrt(np.linalg.det(self.steps.T @ self.steps)))

    def locate(self, indices: np.ndarray) -> np.ndarray:
        """Returns the x, y and z of (n, 3) indices."""
        return indices @ self.affine[:3, :3].T + self.affine[:3, 3]


def reslice(
    masks: Iterable[np.ndarray], axis: int, to: int, source: Source
) -> Iterable[np.ndarray]:
    """Turns the masks of `source` from slices of one axis into those of another, in memory."""
    if axis == to:
        return masks
    first = next(iter(masks))
    shape = (source.shape[axis], *first.shape)
    require_memory(shape[0] * first.nbytes, f"Measuring the masks of {source.path}", "Crop it.")
    return np.moveaxis(np.moveaxis(stack(masks, shape, first.dtype), 0, axis), to, 0)
