"""Brings one volume onto the grid of another: by geometry, or else by the formats' conventions."""

from collections.abc import Iterator

import numpy as np

from blr_keras.data.alignment.affines import align_by_affines, align_by_transforms
from blr_keras.data.alignment.grid import AS_STORED, REVERSED, Alignment, grid_of
from blr_keras.data.alignment.lines import align_by_lines
from blr_keras.data.alignment.slice_order import align_by_page_labels, find_axes_to_reverse
from blr_keras.data.formats.chunked.zarr import ZarrSource
from blr_keras.data.formats.segy import SegySource
from blr_keras.data.formats.source import Source, format_shape
from blr_keras.data.geometry import Geometry
from blr_keras.errors import InputError

__all__ = ["Alignment", "align", "grid_of", "on_grid_of"]


def align(
    volume: Source, source: Source, transpose: bool | None = None, reverse: bool | None = None
) -> Alignment:
    """Returns how `volume` lies on `source`. The two flags settle what the files leave open."""
    if found := _by_geometry(volume, source):
        return found
    alignment = _by_convention(volume, source, transpose)
    order = alignment.order
    if found := align_by_page_labels(volume, source, order):
        return found
    if reverse is None and (volume.is_array or _start_alike(volume, source)):
        return alignment
    if volume.reversed_axes and not source.reversed_axes:
        axes = tuple(map(order.index, find_axes_to_reverse(source.path, volume, reverse)))
    else:
        axes = find_axes_to_reverse(volume.path, source, reverse)
    if not axes:
        return alignment
    sizes = enumerate(alignment.shape(volume))
    indices = [np.arange(size)[:: -1 if axis in axes else 1] for axis, size in sizes]
    return Alignment(order, indices, note="; ".join(filter(None, (alignment.note, "reversed"))))


def _start_alike(volume: Source, source: Source) -> bool:
    """Whether a file states just an origin, as our masks in TIFF do, and it is the image's."""
    mine, theirs = volume.geometry, source.geometry
    if not (mine.origin and any(mine.origin) and mine.unit and theirs.affine is not None):
        return False
    return np.allclose(mine.place("mm")[:3, 3], theirs.place("mm")[:3, 3], atol=0.01)


def _by_geometry(volume: Source, source: Source) -> Alignment | None:
    if isinstance(volume, SegySource) and isinstance(source.primary, SegySource):
        return align_by_lines(volume, source.primary)
    if isinstance(volume, ZarrSource) and isinstance(source.primary, ZarrSource):
        return align_by_transforms(volume, source.primary)
    return align_by_affines(volume, source)


def _by_convention(volume: Source, source: Source, transpose: bool | None) -> Alignment:
    """Transposes where one format has x before y and the other has y before x."""
    x_first = {volume.geometry.is_x_first, source.geometry.is_x_first}
    fits = [Alignment(order).shape(volume) == grid_of(source) for order in (AS_STORED, REVERSED)]
    if transpose is None and x_first == {True, False} and all(fits):
        raise InputError(
            f"{volume.path} and {source.path} keep their axes in opposite orders, and the size "
            f"({format_shape(grid_of(source))}) fits either way. Pass --transpose_labels if the "
            "labels were drawn in a viewer, or --notranspose_labels if they were saved from the "
            "input's array. Then look at `blr-keras check --preview`."
        )
    if transpose is None:
        transpose = fits == [False, True] and True in x_first
    if transpose:
        return Alignment(REVERSED, note="their axes are reversed, as from (z, y, x) to (x, y, z)")
    return Alignment()


def on_grid_of(volume: Source, source: Source) -> Source:
    """Returns `volume`, reoriented by its geometry to lie as `source` does."""
    alignment = _by_geometry(volume, source)
    return volume if alignment is None or alignment.is_identity else _Aligned(volume, alignment)


class _Aligned(Source):
    streams = False

    def __init__(self, volume: Source, alignment: Alignment) -> None:
        shape = (*alignment.shape(volume), volume.shape[3])
        super().__init__(volume.path, shape, volume.dtype, Geometry())
        self._volume, self._alignment = volume, alignment
        self.cut(volume.options.max_frames or self.full_depth)
        volume.shape = (volume.full_depth, *volume.shape[1:])

    def _decode(self, start: int) -> Iterator[np.ndarray]:
        return iter(self._alignment.apply(self._volume.read(), self.shape[0])[start:])
