"""Writers for the formats that have x first, and place their voxels in space."""

from pathlib import Path
from typing import Any

import numpy as np
from absl import logging

from blr_keras.data import units
from blr_keras.data.conversion.masks import Masks
from blr_keras.data.formats.medical import itk, metaimage, nifti, nrrd


def write_nifti(path: Path, masks: Masks) -> None:
    """Writes NIfTI. An input without a position gives only its spacing."""
    affine, unit = _place(masks, path), masks.source.unit
    nifti.write_nifti(path, masks.gather(path), affine, unit, _has_position(masks))


def write_nrrd(path: Path, masks: Masks) -> None:
    """Writes a segmentation for Slicer, with the names and colours of its segments."""
    source = masks.source
    # Slicer and ITK take any position for millimetres.
    unit = "mm" if source.affine is not None else source.unit
    lps = itk.FLIP @ units.convert_affine(_place(masks, path), source.unit, unit)
    header: dict[str, Any] = {
        "space": "left-posterior-superior",
        "space directions": lps[:3, :3].T,
        "space origin": lps[:3, 3],
    }
    if unit:
        header["space units"] = [units.in_ascii(unit)] * 3
    nrrd.write_nrrd(path, masks.gather(path), header, masks.segments)


def write_metaimage(path: Path, masks: Masks) -> None:
    """Writes MetaImage, which has no field for a unit, in millimetres."""
    lps = itk.FLIP @ units.convert_affine(_place(masks, path), masks.source.unit, "mm")
    spacing = np.linalg.norm(lps[:3, :3], axis=0)
    metaimage.write_metaimage(path, masks.gather(path), lps[:3, 3], spacing, lps[:3, :3] / spacing)


def _has_position(masks: Masks) -> bool:
    return masks.source.stated_affine is not None and masks.source.states_position


def _place(masks: Masks, path: Path) -> np.ndarray:
    """Returns the matrix from (x, y, z) indices to right, anterior, superior, in the input's unit.

    Without a position, it is where ITK and Slicer put a stack of pictures.
    """
    source = masks.source
    if source.stated_affine is not None and source.states_position:
        return source.stated_affine[:, [*masks.order(x_first=True), 3]]
    if source.pixel_size and not source.spacing and source.shape[0] > 1:
        logging.warning(
            "%s has no distance between its frames, so in %s they are one unit apart. If they are "
            "slices, give --spacing.",
            *(source.path, path.name),
        )
    sizes = masks.sizes(x_first=True, unit=source.unit)
    return itk.FLIP @ np.diag([*(size or 1 for size in sizes), 1])
