"""What a volume's axes mean, how large its voxels are, and where they lie."""

import dataclasses
from fractions import Fraction

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Geometry:
    """The geometry of a (D, H, W, C) volume, as its file or the user states it.

    Attributes:
        axes: Names of the first three axes. "row" and "column" mean that the file does not say.
        spacing: Size of a voxel along each of those axes, if all three are known.
        pixel_size: Height and width of a pixel. It matters where there is no `spacing`.
        unit: Unit of `spacing` and `pixel_size`, as `units.normalise` spells it, if known.
        affine: The 4x4 matrix from a voxel's indices to its position in millimetres (right,
            anterior, superior), if the file states a position.
        time_axis: The axis along which a video or time series runs. None for a volume or a single
            picture. Anything with a `spacing` is a volume.
        is_photograph: Whether the frames come from a camera, so that an object may appear anywhere
            and mirrored. False for a scan, whatever its number of channels.
        pixel_aspect: A pixel's width over its height on screen. Anamorphic video is not 1.
    """

    axes: tuple[str, ...] = ("slice", "row", "column")
    spacing: tuple[float, ...] | None = None
    pixel_size: tuple[float, ...] | None = None
    unit: str | None = None
    affine: np.ndarray | None = None
    time_axis: int | None = None
    is_photograph: bool = False
    pixel_aspect: Fraction = Fraction(1)
