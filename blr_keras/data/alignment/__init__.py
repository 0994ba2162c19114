"""Brings one volume onto the grid of another: by geometry, or else by the formats' conventions."""

from collections.abc import Iterator

import numpy as np

from blr_keras.data.alignment.affines import align_by_affines, align_by_transforms
from blr_keras.data.alignment.grid import AS_STORED, REVERSED, Alignment, grid_of
from blr_keras.data.alignment.lines import align_by_lines
from blr_keras.data.alignment.slice_order import align_by_page_labels, warn_of_order
from blr_keras.data.formats.chunked.zarr import ZarrSource
from blr_keras.data.formats.segy import SegySource
from blr_keras.data.formats.source import Source, format_shape
from blr_keras.data.geometry import Geometry
from blr_keras.errors import InputError

__all__ = ["Alignment", "align", "grid_of", "on_grid_of"]


def align(volume: Source, source: Source, transpose: bool | None = None) -> Alignment:
    """Returns how `volume` lies on `source`. `transpose` settles what the files leave open."""
    if isinstance(volume, SegySource) and isinstance(source, SegySource):
        return align_by_lines(volume, source)
    if found := _by_geometry(volume, source):
        return found
    alignment = _by_convention(volume, source, transpose)
    if found := align_by_page_labels(volume, source, alignment.order):
        return found
    warn_of_order(volume.path, source)
    warn_of_order(source.path, volume)
    return alignment


def _by_geometry(volume: Source, source: Source) -> Alignment | None:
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
