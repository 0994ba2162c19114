"""Choosing the resolution and the CT scale of a grid in physical space."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from blr_keras.data.labels.packed import as_volume
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.regrid import Regridding, convert_spacing
from blr_keras.training.case import Case
from blr_keras.training.planning import round_trip, usual_grid

_DOWNSAMPLINGS = (1.5, 2, 3, 4, 6)
_MOST_VOXELS = 128**3  # Of a usual volume. In a larger one, a patch would see little context.
_LEAST_IOU = 0.85  # The round-trip IoU that the labels must keep.
_AIR = -1100, -900  # In Hounsfield units.
_LEAST_HOUNSFIELD = -3100  # What scanners write outside their field of view.


def measure_shapes(cases: Sequence[Case], grid: Grid) -> np.ndarray:
    """Returns each case's three sizes on the grid."""
    return np.array([Regridding.for_source(case.source, grid).shape for case in cases])


def choose_size(cases: Sequence[Case], grid: Grid) -> str | tuple[int, ...]:
    """Returns the `--size` of a usual volume's last two axes, or "native".

    Large volumes are downsampled as far as the first case's labels keep their shapes.
    """
    usual, spacing = np.median(measure_shapes(cases, grid), axis=0), np.array(grid.voxel_size)
    source, labels = cases[0].source, cases[0].labels
    own = np.array([size or 1 for size in convert_spacing(source.geometry, grid)])
    downsampling = np.ones(3)
    for factor in _DOWNSAMPLINGS:
        voxel = factor * spacing.min()
        plane = np.delete(source.shape[:3] / np.maximum(1, voxel / own), labels.axis)
        plane = np.ceil(plane).astype(int).tolist()
        is_small = np.prod(usual / downsampling) <= _MOST_VOXELS
        if is_small or round_trip.measure_iou(labels, plane) < _LEAST_IOU:
            break
        downsampling = np.maximum(1, voxel / spacing)
    if downsampling.max() == 1:
        return "native"
    return tuple(np.ceil(usual / downsampling)[1:].astype(int).tolist())


def downsample_to(size: str | Sequence[int], cases: Sequence[Case], grid: Grid) -> Grid:
    """Returns the grid on which a usual volume's last two axes have `size`.

    The first axis is downsampled too, once its voxels would be the finest.
    """
    if isinstance(size, str):
        return grid
    in_plane = np.median(measure_shapes(cases, grid), axis=0)[1:] / size
    first, *others = grid.voxel_size
    along = max(1, min(others * in_plane) / first) if in_plane.max() > 1 else 1
    return dataclasses.replace(grid, downsampling=(float(along), *in_plane.tolist()))


def find_ct_ranges(cases: Sequence[Case]) -> tuple[tuple[float, float] | None, ...]:
    """Returns `Grid.ranges`: for each channel of CT, the range of the labelled objects' values.

    A channel is CT if it is said to be, or if half of the volumes show air as CT does.
    """
    of_objects, has_air = [], []
    for case in usual_grid.pick_some(cases):
        volume = case.source.read()
        some = volume[::2, ::2, ::2].reshape(-1, volume.shape[-1])
        air = np.mean((some > _AIR[0]) & (some < _AIR[1]), axis=0)
        below = np.mean((some <= _AIR[0]) & (some > -2000), axis=0)  # As in seismic amplitudes.
        has_air.append((air > 0.01 + 4 * below) & (some.min(axis=0) >= _LEAST_HOUNSFIELD))
        values = volume[as_volume(case.labels, case.source.shape) > 0]
        of_objects.append(values[:: 1 + len(values) // 10_000])
    is_ct, values = np.mean(has_air, axis=0) >= 0.5, np.concatenate(of_objects)
    is_ct[[channel for channel in cases[0].ct_channels if channel < len(is_ct)]] = True
    if not is_ct.any() or not len(values):
        return ()
    low, high = np.percentile(values, [0.5, 99.5], axis=0)
    margin = np.maximum(high - low, 100) / 2  # Their surroundings matter too.
    ranges = zip((low - margin).tolist(), (high + margin).tolist(), strict=True)
    return tuple(each if ct else None for each, ct in zip(ranges, is_ct, strict=True))
