"""Choosing one grid for a set of volumes, and how much of a volume an example takes."""

import collections
import dataclasses
import math
from collections.abc import Collection, Sequence

import numpy as np

from blr_keras.data import Labels, Source
from blr_keras.data.labels.packed import as_volume
from blr_keras.models.preparation import round_up
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.regrid import Regridding, orientation_of
from blr_keras.training.examples import clips

_SHRINKS = (1, 1.5, 2, 3, 4, 6)
_MOST_VOXELS = 128**3  # Of a usual volume. In a larger one, an example would see little context.
_LEAST_IOU = 0.85  # What the labels must keep when they are shrunk.
_SURVEYED = 12  # Volumes whose values are looked at.
_AIR = -1100, -900  # In Hounsfield units.
_LEAST_HOUNSFIELD = -3100  # What scanners write outside their field of view.


def usual_grid(sources: Sequence[Source]) -> Grid:
    """The most common orientation, and the median spacing."""
    counts = collections.Counter(filter(None, map(orientation_of, sources)))
    grid = Grid(
        shrink=(1.0, 1.0, 1.0), orientation=max(counts, key=counts.__getitem__, default=None)
    )
    if spacings := [s for source in sources if (s := Regridding(source, grid).spacing)]:
        return dataclasses.replace(grid, spacing=tuple(np.median(spacings, axis=0).tolist()))
    return grid


def shapes(sources: Sequence[Source], grid: Grid) -> np.ndarray:
    return np.array([Regridding(source, grid).shape for source in sources])


def working_spacing(grid: Grid) -> np.ndarray:
    return np.multiply(grid.spacing or 1, grid.shrink)


def pick_size(sources: Sequence[Source], labels: Labels, grid: Grid) -> str | tuple[int, ...]:
    """The size for a usual volume's last two axes. `labels` are those of the first source."""
    usual, spacing = np.median(shapes(sources, grid), axis=0), working_spacing(grid)
    own = np.array(sources[0].spacing or (1, 1, 1))
    shrink = np.ones(3)
    for factor in _SHRINKS[1:]:
        voxel = factor * spacing.min()
        plane = np.delete(sources[0].shape[:3] / np.maximum(1, voxel / own), labels.axis)
        plane = np.ceil(plane).astype(int).tolist()
        if np.prod(usual / shrink) <= _MOST_VOXELS or clips.survival(labels, plane) < _LEAST_IOU:
            break
        shrink = np.maximum(1, voxel / spacing)
    return tuple(np.ceil(usual / shrink)[1:].astype(int).tolist()) if shrink.max() > 1 else "native"


def at_size(sources: Sequence[Source], grid: Grid, size: str | Sequence[int]) -> Grid:
    """The first axis shrinks too, once its voxels are the finest."""
    if isinstance(size, str):
        return grid
    in_plane = np.median(shapes(sources, grid), axis=0)[1:] / size
    first, *others = working_spacing(grid)
    along = max(1, min(others * in_plane) / first) if in_plane.max() > 1 else 1
    return dataclasses.replace(grid, shrink=(float(along), *in_plane.tolist()))


def absolute_ranges(
    sources: Sequence[Source], labels: Sequence[Labels], ct_channels: Collection[int]
) -> tuple[tuple[float, float] | None, ...]:
    """For each channel that is said to be CT or shows air as CT does, the objects' values."""
    of_objects, has_air = [], []
    for source, known in list(zip(sources, labels, strict=True))[:: 1 + len(sources) // _SURVEYED]:
        volume = source.read()
        some = volume[::2, ::2, ::2].reshape(-1, volume.shape[-1])
        air = np.mean((some > _AIR[0]) & (some < _AIR[1]), axis=0)
        below = np.mean((some <= _AIR[0]) & (some > -2000), axis=0)  # As in seismic amplitudes.
        has_air.append((air > 0.01 + 4 * below) & (some.min(axis=0) >= _LEAST_HOUNSFIELD))
        values = volume[as_volume(known, source.shape) > 0]
        of_objects.append(values[:: 1 + len(values) // 10_000])
    is_ct, values = np.mean(has_air, axis=0) >= 0.5, np.concatenate(of_objects)
    is_ct[[channel for channel in ct_channels if channel < len(is_ct)]] = True
    if not is_ct.any() or not len(values):
        return ()
    low, high = np.percentile(values, [0.5, 99.5], axis=0)
    margin = np.maximum(high - low, 100) / 2  # Their surroundings matter too.
    ranges = zip((low - margin).tolist(), (high + margin).tolist(), strict=True)
    return tuple(each if ct else None for each, ct in zip(ranges, is_ct, strict=True))


def extent(
    sizes: np.ndarray, spacing: np.ndarray, total_stride: Sequence[int], most_voxels: float
) -> tuple[int, ...]:
    """The whole of most volumes if that is within `most_voxels`, or else nearly a cube."""
    usual = np.percentile(sizes, 75, axis=0, method="lower")
    found = [round_up(int(size), each) for size, each in zip(usual, total_stride, strict=True)]
    while math.prod(found) > most_voxels and found != list(total_stride):
        axis = int(np.argmax(found * spacing * np.greater(found, total_stride)))
        found[axis] -= total_stride[axis]
    return tuple(found)
