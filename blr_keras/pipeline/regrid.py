"""Bringing a volume to the orientation and spacing of a network's grid, and its result back."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import tensorflow as tf
from absl import logging
from nibabel import orientations

from blr_keras.data import Source, units
from blr_keras.ops import graph
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.slices import S

_SAME_SPACING = 0.03  # Resampling blurs, so a spacing this near to the grid's is taken as it is.
_FAR_SPACING = 5  # As a factor along any axis.


def find_orientation(source: Source) -> str | None:
    """Returns where each axis points, such as "RAS", if the file says."""
    codes = (
        () if source.geometry.affine is None else orientations.aff2axcodes(source.geometry.affine)
    )
    return "".join(codes) if codes and all(codes) else None


def convert_spacing(source: Source, grid: Grid) -> tuple[float, ...] | None:
    """Returns a source's spacing in the grid's unit. If one lacks a unit, it has the other's."""
    if not source.geometry.spacing or grid.unit or not grid.spacing:
        return source.geometry.spacing and units.convert(
            source.geometry.spacing, source.geometry.unit, grid.unit
        )
    # A model of format 2 has a spacing without its unit. For scans, that is usually millimetres.
    readings = (
        source.geometry.spacing,
        units.convert(source.geometry.spacing, source.geometry.unit, "mm"),
    )
    usual = math.prod(grid.spacing)
    return min(readings, key=lambda each: abs(math.log(math.prod(each) / usual)))


def warn_of_far_spacing(source: Source, grid: Grid) -> None:
    """Warns if a file's voxels are so unlike the grid's that its header may well be wrong."""
    if not grid.spacing or not (spacing := convert_spacing(source, grid)):
        return
    ours = Regridding.for_source(source, grid).reorder(spacing)
    if np.abs(np.log(np.divide(ours, grid.spacing))).max() > np.log(_FAR_SPACING):
        logging.warning(
            "The voxels of %s are %s, and far from the model's %s. If the file's spacing or unit "
            "is wrong, so is the result. Correct its header then.",
            source.path,
            *(format_spacing(each, grid.unit) for each in (ours, grid.spacing)),
        )


def format_spacing(spacing: Sequence[float], unit: str | None) -> str:
    """Returns such as "0.8x0.8x2 mm"."""
    return f"{'x'.join(f'{size:.3g}' for size in spacing)} {unit or ''}".rstrip()


@dataclasses.dataclass(frozen=True)
class Regridding:
    """The reorientation and resampling between one input and a grid.

    Attributes:
        order: For each axis of the grid, the input's axis that becomes it.
        flips: The input's axes that are reversed.
        input_shape: The input's three sizes, in its own order.
        resampled_shape: Those after resampling, or None if the voxels stay as they are.
    """

    order: tuple[int, ...]
    flips: tuple[int, ...]
    input_shape: Sequence[Any]
    resampled_shape: Sequence[Any] | None = None

    @classmethod
    def for_source(cls, source: Source, grid: Grid) -> Self:
        """Compares a file's geometry with the grid's. What either lacks is taken to match."""
        order, flips = grid.slices_first((0, 1, 2)), tuple[int, ...]()
        if grid.orientation and (own := find_orientation(source)):
            change = orientations.ornt_transform(
                orientations.axcodes2ornt(own), orientations.axcodes2ornt(grid.orientation)
            )
            order = tuple(np.argsort(change[:, 0]).tolist())
            flips = tuple(np.flatnonzero(change[:, 1] < 0).tolist())
        zoom = np.ones(3)
        if grid.spacing and (spacing := convert_spacing(source, grid)):
            zoom = np.take(spacing, order) / grid.spacing
        zoom = np.where(np.abs(zoom - 1) < _SAME_SPACING, 1, zoom) / (grid.downsampling or 1)
        sizes = source.shape[:3] * zoom[np.argsort(order)]
        resampled = tuple(max(1, int(size + 0.5)) for size in sizes)
        return cls(order, flips, source.shape[:3], resampled if any(zoom != 1) else None)

    @classmethod
    def for_tensor(cls, volumes: tf.Tensor, grid: Grid) -> Self:
        """A tensor has no geometry, so it is taken to have the grid's orientation and spacing."""
        resampled = None
        if any(factor != 1 for factor in grid.downsampling):
            sizes = tf.cast(tf.shape(volumes)[1:4], tf.float64) / grid.downsampling + 0.5
            resampled = tf.unstack(tf.maximum(tf.cast(sizes, tf.int32), 1))
        return cls(grid.slices_first((0, 1, 2)), (), graph.shape_of(volumes)[1:4], resampled)

    @property
    def shape(self) -> tuple[Any, ...]:
        """The input's size on the grid, before any resizing to the working size."""
        return self.reorder(self.resampled_shape or self.input_shape)

    @property
    def keeps_axes(self) -> bool:
        """Whether the grid's axes are the input's, in order and direction."""
        return self.order == (0, 1, 2) and not self.flips

    def reorder(self, by_axis: Sequence[Any]) -> tuple[Any, ...]:
        """Puts a value for each of the input's axes in the order of the grid's."""
        return tuple(by_axis[axis] for axis in self.order)

    def reorient(self, volume: np.ndarray) -> np.ndarray:
        """Gives an array the grid's axes in place of the input's, and keeps its resolution."""
        return np.flip(volume, self.flips).transpose(self.order)

    def to_grid(self, frames: S) -> S:
        """Takes the input's frames, and returns the grid's slices."""
        if self.resampled_shape:
            depth, *plane = self.resampled_shape
            frames = frames.resized(plane).resized_in_depth(depth)
        return frames.reoriented(self.order, self.flips)

    def to_input(self, slices: S, axis: int) -> S:
        """Takes the grid's slices, and returns the input's along `axis`, at their own size."""
        wanted = Grid(axis).slices_first((0, 1, 2))
        slices = slices.reoriented(
            [self.order.index(each) for each in wanted],
            [self.order.index(each) for each in self.flips],
        )
        if not self.resampled_shape:
            return slices
        depth, *plane = Grid(axis).slices_first(self.input_shape)
        return slices.resized_in_depth(depth).resized(plane)  # Only single slices get full size.
