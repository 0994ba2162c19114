"""Reading a patch from an array through an affine map."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from blr_keras.imaging import planes
from blr_keras.training.sampling.arrays import Array, Box

_SLICES_AT_ONCE = 16


@dataclasses.dataclass(frozen=True)
class Warp:
    """A patch of `size`, whose voxel `v` lies at `matrix @ v + offset` in the case.

    Attributes:
        keeps_slices: Whether each of its slices lies within one of the case, which OpenCV then
            warps many times faster than SciPy warps a volume.
    """

    size: tuple[int, ...]
    matrix: np.ndarray
    offset: np.ndarray
    keeps_slices: bool

    def rescale(self, factors: np.ndarray) -> "Warp":
        """Returns the same patch on an array with `factors` times the voxels along each axis."""
        if (factors == 1).all():
            return self
        matrix, offset = factors[:, None] * self.matrix, factors * (self.offset + 0.5) - 0.5
        return Warp(self.size, matrix, offset, self.keeps_slices and factors[0] == 1)

    def take(self, part: range) -> "Warp":
        """Returns some of the patch's slices."""
        offset, size = self.offset + self.matrix[:, 0] * part.start, (len(part), *self.size[1:])
        return Warp(size, self.matrix, offset, self.keeps_slices)

    def read(self, array: Array, extends: bool) -> np.ndarray:
        """Returns the patch, interpolated linearly, as float32.

        Args:
            array: Only the box that the patch reaches is read.
            extends: Whether the array goes on beyond its edges, mirrored, or else holds zeros.
                Where slices are kept, it goes on with copies of its first and last slice.
        """
        box = self._find_box(array.shape)
        offset = self.offset - [part.start for part in box]
        patch = np.zeros((*self.size, array.shape[-1]), np.float32)
        if self.keeps_slices:
            by_columns_and_rows = np.column_stack([self.matrix[:0:-1, :0:-1], offset[:0:-1]])
            wanted = int(self.offset[0]) + np.arange(self.size[0])
            nearest = wanted.clip(0, array.shape[0] - 1).tolist()
            for start in range(0, len(nearest), _SLICES_AT_ONCE):
                run = nearest[start : start + _SLICES_AT_ONCE]
                block = array[run[0] : run[-1] + 1, *box[1:]]
                for place, index in enumerate(run, start):
                    if extends or index == wanted[place]:
                        plane, size = block[index - run[0]], self.size[1:]
                        patch[place] = planes.affine(plane, by_columns_and_rows, size, extends)
            return patch
        part, mode = array[box], "reflect" if extends else "grid-constant"
        for channel in np.flatnonzero(part.any(axis=(0, 1, 2))):
            patch[..., channel] = ndimage.affine_transform(
                np.float32(part[..., channel]), self.matrix, offset, self.size, order=1, mode=mode
            )
        return patch

    def _find_box(self, shape: Sequence[int]) -> Box:
        """Returns the part of an array that the patch reaches, also by way of a mirror image."""
        spans, last = self.matrix * self.size, np.array(shape[:3]) - 1
        low = self.offset + np.minimum(spans, 0).sum(axis=1) - 1
        high = self.offset + np.maximum(spans, 0).sum(axis=1) + 1
        low, high = np.minimum(low, 2 * last - high), np.maximum(high, -low)
        low, high = (np.clip(each, 0, last).astype(int).tolist() for each in (low, high))
        return tuple(slice(start, stop + 1) for start, stop in zip(low, high, strict=True))
