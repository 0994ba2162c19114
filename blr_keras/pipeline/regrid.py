"""Bringing a volume to the orientation and spacing of a 3D network's grid, and its result back."""

from collections.abc import Iterable, Sequence

import numpy as np
from nibabel import orientations

from blr_keras.data import Source
from blr_keras.data.formats.source import stack
from blr_keras.imaging.resample import resize_array
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.slices import Stream

_SAME_SPACING = 0.03  # Resampling blurs, so a spacing this near to the grid's is taken as it is.


def orientation_of(source: Source) -> str | None:
    """Where each axis points, such as RAS, if the file says."""
    codes = () if source.affine is None else orientations.aff2axcodes(source.affine)
    return "".join(codes) if codes and all(codes) else None


class Regridding:
    """One source's way onto a grid. What the file does not state is taken to be as usual.

    Attributes:
        own_shape, spacing: The source's, along the grid's axes.
        shape: Its size on the grid.
    """

    def __init__(self, source: Source, grid: Grid) -> None:
        self._source = source
        own, wanted = orientation_of(source), grid.orientation
        codes = (own, wanted) if own and wanted else ("RAS", "RAS")
        own_axes, grid_axes = map(orientations.axcodes2ornt, codes)
        self._there = orientations.ornt_transform(own_axes, grid_axes)
        self._back = orientations.ornt_transform(grid_axes, own_axes)
        self.own_shape = _permuted(source.shape, self._there)
        self.spacing = source.spacing and _permuted(source.spacing, self._there)
        zoom = np.divide(self.spacing, grid.spacing) if self.spacing and grid.spacing else 1
        zoom = np.where(np.abs(zoom - 1) < _SAME_SPACING, 1, zoom)
        sizes = np.multiply(self.own_shape, zoom) / (grid.shrink or 1)
        self.shape = tuple(max(1, int(size + 0.5)) for size in sizes)

    def image(self) -> np.ndarray:
        """The source's raw values on the grid."""
        depth, *plane = _permuted(self.shape, self._back)
        slices = (resize_array(frame, plane) for frame in self._source.frames())
        thin = stack(slices, (self._source.shape[0], *plane, self._source.shape[-1]), np.float32)
        return self.turned(resize_array(thin, (depth, *plane)))

    def turned(self, volume: np.ndarray) -> np.ndarray:
        """An array with the source's axes, along the grid's and at its own resolution."""
        return orientations.apply_orientation(volume, self._there)

    def back(self, slices: Iterable[np.ndarray], axis: int) -> Stream:
        """Values on the grid, as the source's slices of `axis`. Only those are of full size."""
        volume = orientations.apply_orientation(np.stack(list(slices)), self._back)
        depth, *plane = Grid(axis).shape(self._source.shape)
        return Stream.of(resize_array(np.moveaxis(volume, axis, 0), [depth])).resized(plane)


def _permuted(by_axis: Sequence, turn: np.ndarray) -> tuple:
    return tuple(by_axis[axis] for axis in np.argsort(turn[:, 0]))
