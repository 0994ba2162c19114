"""What a volume's axes mean, how large its voxels are, and where they lie."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Self

import numpy as np

from blr_keras.data import units

# Turns right, anterior, superior (NIfTI) into left, posterior, superior (DICOM, ITK), and back.
RAS_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


@dataclasses.dataclass(frozen=True, eq=False)
class Geometry:
    """The geometry of a (D, H, W, C) volume, as its file or the user states it.

    Attributes:
        axes: Names of the first three axes. "row" and "column" mean that the file does not say.
        spacing: Size of a voxel along each of those axes, if all three are known.
        pixel_size: Height and width of a pixel. It matters where there is no `spacing`.
        unit: Unit of `spacing` and `pixel_size`, as `units.normalise` spells it, if known.
        affine: The 4x4 matrix from a voxel's indices to its position in millimetres (right,
            anterior, superior), if the file states where it lies in a patient or a scanner.
        time_axis: The axis along which a video or time series runs. None for a volume or a single
            picture. Anything with a `spacing` is a volume.
        is_photograph: Whether the frames come from a camera, so that an object may appear anywhere
            and mirrored. False for a scan, whatever its number of channels.
        pixel_aspect: A pixel's width over its height on screen. Anamorphic video is not 1.
        origin: Without an `affine`, the first voxel's position along each axis, in `unit`, if the
            file states it. It says nothing about anatomy.
        flipped: Without an `affine`, the axes along which positions fall as indices rise.
        time_step: Seconds from one time to the next, if the file states them.
    """

    axes: tuple[str, ...] = ("slice", "row", "column")
    spacing: tuple[float, ...] | None = None
    pixel_size: tuple[float, ...] | None = None
    unit: str | None = None
    affine: np.ndarray | None = None
    time_axis: int | None = None
    is_photograph: bool = False
    pixel_aspect: Fraction = Fraction(1)
    origin: tuple[float, ...] | None = None
    flipped: tuple[int, ...] = ()
    time_step: float | None = None

    @classmethod
    def from_affine(cls, stated: np.ndarray, spacing: Iterable[float], unit: str | None) -> Self:
        """Returns the geometry of an (x, y, z) volume, given its RAS matrix in the file's unit."""
        geometry = cls(("x", "y", "z"), valid_spacing(spacing), unit=unit)
        lps = RAS_LPS @ stated
        if np.array_equal(np.abs(lps), np.eye(4)) and lps[2, 2] > 0 < lps[0, 0] * lps[1, 1]:
            # Programs write the identity for want of an affine, so it tells no anatomy.
            flipped = (0, 1) if lps[0, 0] < 0 else ()
            return dataclasses.replace(geometry, origin=(0.0, 0.0, 0.0), flipped=flipped)
        affine = units.convert_affine(stated, unit, "mm")
        return dataclasses.replace(geometry, unit=unit or "mm", affine=affine)

    @property
    def is_x_first(self) -> bool | None:
        """Whether x comes before y among the axes. None if the file does not name them."""
        return self.xyz[0] < self.xyz[1] if {"x", "y"} <= set(self.axes) else None

    @property
    def xyz(self) -> tuple[int, int, int]:
        """The axes that are x, y and z (or time). Axes without names are taken as z, y, x."""
        if not {"x", "y"} <= set(self.axes):
            return 2, 1, 0
        x, y = self.axes.index("x"), self.axes.index("y")
        return x, y, 3 - x - y

    @property
    def is_about_cubic(self) -> bool:
        """Whether the voxels are known to be about as long along every axis."""
        return self.spacing is not None and max(self.spacing) <= 1.5 * min(self.spacing)

    def sizes(self, unit: str | None = None) -> list[float | None]:
        """Returns a voxel's size along each axis, in `unit` if given. None marks unknown sizes."""
        known = units.convert(self.spacing or self.pixel_size or (), self.unit, unit)
        return [*[None] * (3 - len(known)), *known]

    def place(self, unit: str | None = None) -> np.ndarray:
        """Returns the 4x4 matrix from indices to x, y and z, as ITK has them (LPS).

        Lengths are in `unit`, or else in the geometry's own. An unknown size counts as 1.
        """
        if self.affine is not None:
            return RAS_LPS @ units.convert_affine(self.affine, "mm", unit or self.unit)
        matrix = np.diag([*(size or 1.0 for size in self.sizes(unit)), 1])
        matrix[self.flipped, self.flipped] *= -1
        matrix[:3, 3] = units.convert(self.origin or (0, 0, 0), self.unit, unit)
        return matrix[[*self.xyz, 3]]

    def is_sheared(self, shape: Sequence[int]) -> bool:
        """Whether the slices drift sideways by over half a pixel, as under a tilted gantry."""
        steps = np.abs(np.linalg.qr(self.place()[:3, self.xyz]).R)
        return bool((steps[:2, 2] * (shape[self.xyz[2]] - 1) > steps.diagonal()[:2] / 2).any())

    def with_kind(self, depth: int) -> Self:
        """Decides whether `depth` frames are a time series or a volume. No other rule does."""
        if self.spacing:
            first = "z" if self.axes[0] in ("frame", "page", "t") else self.axes[0]
            axes = (first, *self.axes[1:])
            return dataclasses.replace(self, axes=axes, time_axis=None, is_photograph=False)
        is_timed = self.time_axis is not None or self.axes[0] == "t" or self.is_photograph
        return dataclasses.replace(self, time_axis=0 if is_timed and depth > 1 else None)

    def with_sizes(self, sizes: Sequence[float], unit: str | None) -> Self:
        """Gives a voxel three other sizes, or a pixel two. The origin and directions stay."""
        affine = self.affine
        if affine is not None:
            before = self.spacing or np.linalg.norm(self.place()[:3, :3], axis=0)
            factors = np.divide(sizes, units.convert(before, self.unit, unit))
            affine = affine @ np.diag([*factors, 1])
        return dataclasses.replace(
            self,
            spacing=valid_spacing(sizes),
            pixel_size=None if self.axes[0] == "x" else tuple(sizes[-2:]),
            unit=unit,
            affine=affine,
            origin=self.origin and units.convert(self.origin, self.unit, unit),
        )

    def with_unit(self, unit: str) -> Self:
        """Takes the file's numbers to be lengths in another unit."""
        in_mm = RAS_LPS @ units.convert_affine(self.place(), unit, "mm")
        return dataclasses.replace(self, unit=unit, affine=None if self.affine is None else in_mm)


def valid_spacing(sizes: Iterable[float | str | None], count: int = 3) -> tuple[float, ...] | None:
    """Returns the sizes as floats if there are `count` and all are positive and finite."""
    spacing = tuple(float(size or 0) for size in sizes)
    return spacing if len(spacing) == count and all(0 < s < math.inf for s in spacing) else None
