"""Aligns two volumes by where their files place them in space. Nothing is resampled."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
from absl import logging

from blr_keras.data import units
from blr_keras.data.alignment.grid import AS_STORED, Alignment, grid_of
from blr_keras.data.formats.chunked.zarr import ZarrSource
from blr_keras.data.formats.source import Source, format_shape
from blr_keras.data.geometry import RAS_LPS
from blr_keras.errors import InputError

_CORNER_TOLERANCE, _CROP_TOLERANCE = 0.5, 0.1  # In voxels.


@dataclasses.dataclass(frozen=True)
class _Fit:
    """How well a volume fits a grid.

    Attributes:
        alignment: None unless the volume's voxels are the grid's, or a crop of them.
        distance: How far off the volume lies, in voxels. Infinite if its axes are not the grid's.
        overhangs: Whether part of the volume lies beyond the grid.
    """

    alignment: Alignment | None
    distance: float = 0.0
    overhangs: bool = False

    @property
    def is_identity(self) -> bool:
        return self.alignment is not None and self.alignment.is_identity


def align_by_affines(volume: Source, source: Source) -> Alignment | None:
    """Returns how `volume` lies on `source`, or None if the files do not say where they lie."""
    mine, theirs = volume.geometry, source.geometry
    # ITK places an (x, y, z) image that states only a spacing, and labels may be saved there.
    image_is_placed = theirs.affine is not None or (theirs.is_x_first and theirs.spacing)
    if not image_is_placed or not (mine.affine is not None or (mine.is_x_first and mine.origin)):
        return None
    tolerance = 1e-4 * np.abs(theirs.place()[:3, :3]).max()  # Relative: the unit may be metres.
    is_copy = np.allclose(mine.place(), theirs.place(), atol=tolerance, equal_nan=True)
    if is_copy and grid_of(volume) == grid_of(source) and mine.xyz == theirs.xyz:
        return Alignment()  # Even if the units differ: scripts often copy only the affine.
    are_placed = mine.affine is not None and theirs.affine is not None
    unit = "mm" if are_placed else None
    fit = _fit(mine.place(unit), theirs.place(unit), volume, source)
    if fit.alignment is None or not source.file_geometry:  # Labels are drawn on the file as it is.
        mine, theirs = (each.file_geometry or each.geometry for each in (volume, source))
        fit = _fit(mine.place(unit), theirs.place(unit), volume, source)
        if are_placed and not fit.is_identity:
            fit = _allow_for_itk(fit, volume, source)
    if fit.alignment is None and not are_placed:
        logging.warning(
            "%s or %s has no position in space: pairing them voxel by voxel.",
            volume.path,
            source.path,
        )
        return None
    return _accept(fit, volume, source)


def align_by_transforms(volume: ZarrSource, source: ZarrSource) -> Alignment | None:
    """Aligns OME-Zarr images by scale and translation. None if `volume` states no position."""
    mine, theirs = volume.spatial_transforms, source.spatial_transforms
    translations = [each.translation for each in mine if each.translation is not None]
    # Writers fill in zeros by default, which say nothing about labels of the image's own size.
    is_default = not any(translations) and grid_of(volume) == grid_of(source)
    if (
        not translations
        or not source.transforms
        or is_default
        or not all(each.scale for each in theirs)
    ):
        return None
    to_source = np.eye(4)
    for axis, (own, other) in enumerate(zip(mine, theirs, strict=True)):
        scale, start = units.convert([own.scale, own.translation or 0], own.unit, other.unit)
        to_source[axis, 3] = (start - (other.translation or 0)) / other.scale
        to_source[axis, axis] = scale / other.scale
    if source.full_depth == volume.full_depth == 1:
        to_source[0] = 1, 0, 0, 0
    alignment = _accept(_fit(to_source, np.eye(4), volume, source), volume, source)
    if source.geometry.axes[0] == "t" and alignment.indices is not None:
        # A crop in space holds the whole object, but one in time says nothing of other frames.
        known = np.repeat(alignment.indices[0][:, None] >= 0, source.shape[1], axis=1)
        return dataclasses.replace(alignment, known=known)
    return alignment


def _allow_for_itk(fit: _Fit, volume: Source, source: Source) -> _Fit:
    """Returns a better fit if one file was saved where ITK places the other, and else `fit`."""
    (mine, *my_others), (theirs, *their_others) = _list_affines(volume), _list_affines(source)
    others = [_fit(mine, each, volume, source) for each in their_others]
    if fit.alignment is None:
        inverse = (_fit(each, theirs, volume, source) for each in my_others)
        others += [each for each in inverse if each.is_identity]
    others = [each for each in others if each.alignment is not None]
    best = next((each for each in others if each.is_identity), None)
    if fit.alignment is None:
        return best or next(iter(others), fit)
    if any(not _is_same(each.alignment, fit.alignment) for each in others):
        cause = f"The qform and the sform of {source.path} differ, and {volume.path} fits both."
        if not best:
            raise InputError(
                f"{cause} Save the labels on the image's whole grid, or make the two forms agree, "
                "as `fslorient -copysform2qform` does."
            )
        logging.warning("%s It has the image's grid by the qform, as ITK saves labels.", cause)
    return best or fit


def _is_same(first: Alignment | None, second: Alignment) -> bool:
    if first is None or first.indices is None or second.indices is None:
        return False
    return first.order == second.order and all(map(np.array_equal, first.indices, second.indices))


def _list_affines(source: Source) -> Iterator[np.ndarray]:
    """Yields a file's affine, and then where ITK may place the file, since ITK has no shear."""
    geometry = source.file_geometry or source.geometry
    yield (stated := RAS_LPS @ geometry.place("mm"))
    yield from source.other_affines
    if not np.isfinite(stated).all():
        return
    z, steps = geometry.xyz[2], stated[:3, :3]
    normal = np.cross(*np.delete(steps, z, axis=1).T)
    if not normal @ steps[:, z]:
        return
    normal *= np.sign(normal @ steps[:, z]) / np.linalg.norm(normal)
    # Slices are stacked along their normal, at their distance or at their thickness.
    for step in (np.linalg.norm(steps[:, z]), normal @ steps[:, z]):
        affine = stated.copy()
        affine[:3, z] = step * normal
        yield affine
    # A NIfTI's qform, as in our own masks, holds the nearest rotation instead.
    lengths, affine = np.linalg.norm(steps, axis=0), stated.copy()
    left, _, right = np.linalg.svd(steps / lengths)
    affine[:3, :3] = left @ right * lengths
    yield affine


def _fit(mine: np.ndarray, theirs: np.ndarray, volume: Source, source: Source) -> _Fit:
    """Finds the reordering, flips and whole-voxel shift between two grids, given their affines."""
    if not np.isfinite([mine, theirs]).all():
        return _Fit(None, np.inf)
    exact = np.linalg.pinv(theirs) @ mine  # From the volume's indices to the source's.
    order = tuple(np.abs(exact[:3, :3]).argmax(axis=1).tolist())
    if len(set(order)) < 3:
        return _Fit(None, np.inf)
    sizes, grid = np.array(grid_of(volume)), np.array(grid_of(source))
    signs = np.where(exact[range(3), order] < 0, -1, 1)
    rounded = np.zeros((3, 4))
    rounded[range(3), order], rounded[:, 3] = signs, np.rint(exact[:3, 3])
    corners = np.array(list(itertools.product(*((0, size - 1) for size in sizes), (1,)))).T
    placed = rounded @ corners
    error = np.abs(exact[:3] @ corners - placed).max()
    margins = np.concatenate([placed.min(axis=1), grid - 1 - placed.max(axis=1)])

    is_same_box = not margins.any() and error <= _CORNER_TOLERANCE
    # Labels of the image's own size that lie beside it are more likely another scan's.
    is_same_size = (sizes[list(order)] == grid).all()
    is_crop = not is_same_size and error <= _CROP_TOLERANCE
    is_crop &= (
        volume.geometry.affine is not None
        or bool(volume.segments)
        or isinstance(volume, ZarrSource)
    )
    is_crop &= bool((margins < np.tile(grid, 2)).all())
    if not (is_same_box or is_crop):
        is_shifted = is_same_size or error <= _CROP_TOLERANCE
        return _Fit(None, max(error, np.abs(margins).max()) if is_shifted else error)
    if is_same_box and order == AS_STORED and (signs > 0).all():
        return _Fit(Alignment())
    indices = []
    for axis in range(3):
        own = (np.arange(grid[axis]) - int(rounded[axis, 3])) * signs[axis]
        indices.append(np.where((own >= 0) & (own < sizes[order[axis]]), own, -1))
    around = ", with 0 around them" if (margins > 0).any() else ""
    alignment = Alignment(order, indices, note=f"placed by their geometry{around}")
    return _Fit(alignment, overhangs=bool((margins < 0).any()))


def _accept(fit: _Fit, volume: Source, source: Source) -> Alignment:
    """Returns the alignment of a fit, or refuses a volume that lies on another grid."""
    if fit.overhangs:
        logging.warning("%s reaches beyond %s; that part is left out.", volume.path, source.path)
    if fit.alignment is not None:
        return fit.alignment
    how_far = f"up to {fit.distance:.1f} voxels off" if np.isfinite(fit.distance) else "askew to"
    raise InputError(
        f"By their affines, {volume.path} ({format_shape(grid_of(volume))}) lies {how_far} "
        f"{source.path} ({format_shape(grid_of(source))}). Check that they belong together. Then "
        "resample the labels to the image's grid or, if they already match voxel by voxel, save "
        "them with the image's affine."
    )
