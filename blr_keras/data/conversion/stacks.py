"""Writers for the formats that store one (y, x) plane after another."""

from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data import units
from blr_keras.data.conversion.masks import Masks
from blr_keras.data.formats import mrc, source, tiff
from blr_keras.data.formats.chunked import array, zarr
from blr_keras.errors import optional_import


def write_tiff(path: Path, masks: Masks) -> None:
    """Writes an ImageJ stack, or OME-TIFF if the name asks for it or ImageJ cannot hold the ids."""
    unit = masks.source.unit
    is_ome = tiff.is_ome_name(path) or (masks.has_ids and masks.dtype.itemsize > 2)
    metadata: dict[str, Any] = {"axes": _name_axes(masks).upper()}
    options: dict[str, Any] = {"ome" if is_ome else "imagej": True, "metadata": metadata}
    if is_ome and unit:  # OME has no lengths without a unit.
        unit = unit if unit in ("m", "mm", "nm", "Å") else "µm"
        for axis, size in zip("ZYX", masks.sizes(False, unit), strict=True):
            if size:
                metadata |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": unit}
    elif not is_ome:
        depth, height, width = masks.sizes(False, unit)
        if height and width:
            options["resolution"] = (1 / width, 1 / height)
            metadata |= {"spacing": depth} if depth else {}
            metadata |= {"unit": units.in_ascii(unit)} if unit else {}
    orientation = getattr(masks.source, "orientation", 1)
    tiff.write_tiff(path, masks.planes(path), masks.shape(False), masks.dtype, orientation, options)


def write_mrc(path: Path, masks: Masks) -> None:
    """Writes MRC, whose lengths are in ångströms. A size of 0 says that there is none."""
    sizes = masks.sizes(False, "Å") if masks.source.unit else [None] * 3
    with mrc.create(path, masks.shape(False), masks.dtype, masks.segments) as file:
        for index, plane in enumerate(masks.planes(path)):
            file.data[index] = plane
        file.voxel_size = tuple(size or 0 for size in reversed(sizes))


def write_hdf5(path: Path, masks: Masks) -> None:
    """Writes the array `masks` or `values`, with its spacing as Fiji and ilastik read it."""
    with optional_import("h5py", f"Writing {path}").File(path, "w") as file:
        name, shape = "masks" if masks.has_ids else "values", masks.shape(False)
        stored = file.create_dataset(
            name, shape, masks.dtype, chunks=_choose_chunks(shape), compression="gzip"
        )
        for dimension, letter in zip(stored.dims, _name_axes(masks), strict=True):
            dimension.label = letter
        if masks.source.spacing and masks.source.unit:
            stored.attrs["element_size_um"] = masks.sizes(False, "µm")
        _fill(stored, path, masks)


def write_zarr(path: Path, masks: Masks) -> None:
    """Writes OME-Zarr of version 0.5. Ids make a label image, with their names and colours."""
    letters, shape, unit = _name_axes(masks), masks.shape(False), masks.source.unit
    sizes = [*[None] * (len(shape) - 3), *masks.sizes(False, unit)]
    axes = [
        {"name": letter, "type": "time" if letter == "t" else "space"}
        | ({"unit": units.in_full(unit)} if size and unit else {})
        for letter, size in zip(letters, sizes, strict=True)
    ]
    scale = {"type": "scale", "scale": [size or 1.0 for size in sizes]}
    image = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": [scale]}]}
    ome: dict[str, Any] = {"version": "0.5", "multiscales": [image]}
    if masks.has_ids:
        ome["image-label"] = zarr.describe_segments(masks.segments)
    library = optional_import("zarr", f"Writing {path}", extra="formats")
    stored = library.create_group(path, zarr_format=3, attributes={"ome": ome}).create_array(
        "0", shape=shape, chunks=_choose_chunks(shape), dtype=masks.dtype, dimension_names=letters
    )
    _fill(stored, path, masks)


def write_npy(path: Path, masks: Masks) -> None:
    """Writes the axes in the input's own order, since the file cannot name them."""
    source.write_npy(path, masks.frames, masks.source.masks_shape, masks.dtype)


def _name_axes(masks: Masks) -> str:
    if masks.source.time is not None:
        return "tzyx"
    return "tyx" if masks.is_film else "zyx"


def _choose_chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    return *[1] * (len(shape) - 2), *(min(size, array.CHUNK_SIDE) for size in shape[-2:])


def _fill(stored: Any, path: Path, masks: Masks) -> None:
    for index, plane in zip(np.ndindex(stored.shape[:-2]), masks.planes(path), strict=True):
        stored[index] = plane
    if names := source.names_as_json(masks.segments):
        stored.attrs[source.NAMES_KEY] = names
