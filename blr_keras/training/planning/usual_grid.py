"""Finding the orientation, spacing and values that are usual among a run's cases."""

import collections
import dataclasses
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np
from nibabel import orientations

from blr_keras.errors import InputError
from blr_keras.pipeline import intensity, prepared_input
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.regrid import (
    FAR_SPACING,
    Regridding,
    convert_spacing,
    find_directions,
    format_spacing,
)
from blr_keras.training.case import Case

T = TypeVar("T")

_SURVEYED = 12  # The most cases whose values are looked at.


def for_volumes(cases: Sequence[Case]) -> Grid:
    """Returns a grid in physical space, with the most common orientation and the median spacing."""
    known = [x for case in cases if (x := find_directions(case.source.geometry)) is not None]
    directions = _find_most_common(map(_straighten, known))
    grid = Grid(downsampling=(1.0, 1.0, 1.0), directions=directions)
    return _add_spacing(_add_axes(grid, cases[0]), cases, (0, 1, 2))


def for_slices(cases: Sequence[Case], is_flat: bool) -> Grid:
    """Returns a grid of the first oriented case's labelled slices, at the median spacing.

    Args:
        cases: The labelled cases.
        is_flat: Whether the network takes each slice alone, so that their distance is no matter.
    """
    oriented = (case for case in cases if find_directions(case.source.geometry) is not None)
    first = next(oriented, cases[0])
    grid = Grid(first.labels.axis)
    if (directions := find_directions(first.source.geometry)) is not None:
        rows = grid.slices_first(directions.tolist())
        grid = dataclasses.replace(grid, directions=tuple(map(tuple, rows)))
    grid = _add_axes(grid, first)
    if all(case.source.geometry.is_photograph for case in cases):
        return dataclasses.replace(grid, pixel_aspect=float(first.source.geometry.pixel_aspect))
    return _add_spacing(grid, cases, (1, 2) if is_flat else (0, 1, 2))


def add_intensities(grid: Grid, cases: Sequence[Case]) -> Grid:
    """Returns the grid with the values of the most typical case, unless it has some already."""
    if grid.intensities:
        return grid
    images = [
        prepared_input.read_images(x.source, Regridding.for_source(x.source, grid, x.labels))
        for x in pick_some(cases)
    ]
    return dataclasses.replace(grid, intensities=intensity.learn(images))


def pick_some(cases: Sequence[Case]) -> Sequence[Case]:
    """Returns a few cases, evenly spread, that stand for all."""
    return cases[:: 1 + len(cases) // _SURVEYED]


def _add_axes(grid: Grid, case: Case) -> Grid:
    regridding = Regridding.for_source(case.source, grid)
    names = grid.slices_back(regridding.reorder(case.source.geometry.axes))
    return dataclasses.replace(grid, axes=names, trained_shape=regridding.shape)


def _add_spacing(grid: Grid, cases: Sequence[Case], axes: Sequence[int]) -> Grid:
    """Returns the grid with the cases' median spacing along some of its axes."""
    geometries = [case.source.geometry for case in cases]
    unit = _find_most_common(each.unit for each in geometries if any(each.sizes()))
    grid = dataclasses.replace(grid, unit=unit)
    spacings = [
        Regridding.for_source(x.source, grid, x.labels).reorder(convert_spacing(geometry, grid))
        for x, geometry in zip(cases, geometries, strict=True)
    ]
    known = [[each[axis] for each in spacings if each[axis] and axis in axes] for axis in range(3)]
    # Of two sizes, a mean would resample both cases, and would hide that one is far from the other.
    spacing = tuple(sorted(sizes)[(len(sizes) - 1) // 2] if sizes else None for sizes in known)
    grid, spread = dataclasses.replace(grid, spacing=spacing), 1.0
    for case, own in zip(cases, spacings, strict=True):
        factors = np.exp(np.abs(np.log(Regridding.for_source(case.source, grid, case.labels).zoom)))
        if np.sum(factors > FAR_SPACING) > 1:  # Along one axis, it may just have thick slices.
            raise InputError(
                f"The spacing of {case.source.path} is {format_spacing(own, unit)}, far from the "
                f"other inputs' {format_spacing(spacing, unit)}. Correct the header that is wrong, "
                "give one voxel size for all with --spacing and --unit, or train on them apart."
            )
        spread = max(spread, float(factors.max()))
    return dataclasses.replace(grid, spacing_spread=spread)


def _straighten(directions: np.ndarray) -> tuple[tuple[float, ...], ...]:
    """Returns the anatomical axes that are nearest to some directions."""
    affine = np.eye(4)
    affine[:3, :3] = directions.T
    nearest = orientations.io_orientation(affine)
    return tuple(tuple((sign * np.eye(3)[int(axis)]).tolist()) for axis, sign in nearest)


def _find_most_common(values: Iterable[T | None]) -> T | None:
    counts = collections.Counter(filter(None, values))
    return max(counts, key=counts.__getitem__, default=None)
