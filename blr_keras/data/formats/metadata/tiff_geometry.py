"""The size and origin of a TIFF's voxels: in OME's or ImageJ's metadata, or nnU-Net's side file."""

import dataclasses
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data import units
from blr_keras.data.formats.axes import Layout
from blr_keras.data.formats.metadata import ome
from blr_keras.data.formats.writing import Output
from blr_keras.data.geometry import Geometry, valid_spacing
from blr_keras.errors import InputError
from blr_keras.files import read_json

_LARGEST_SIDE_FILE = 2**20  # In bytes. A larger one holds something else, such as polygons.


def read(file: Any, path: Path, layout: Layout, is_frame: bool) -> tuple[Geometry, list[str]]:
    """Returns the geometry of an open `TiffFile`, and notes on sizes that it does not state."""
    page, depth, notes = file.pages.first, layout.shape[0], []
    has_slices = "T" not in ome.list_own_series(file)[0].axes or layout.times > 1
    sizes: list[float | None] = [None] * 3
    unit, origin, step = None, None, None
    if images := ome.list_images(file):
        stated = next((x for x in images if path.name in ome.list_files(x)), images[0])
        own_units = [stated.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
        lengths = [stated.get(f"PhysicalSize{axis}") for axis in "ZYX"]
        unit = units.normalise(own_units[2]) if any(lengths) else None
        sizes = [_convert(*each, unit) for each in zip(lengths, own_units, strict=True)]
        step = units.in_seconds(stated.get("TimeIncrement"), stated.get("TimeIncrementUnit", "s"))
        plane: Any = next(stated.iterfind("{*}Plane"), {})
        starts = ((plane.get(f"Position{a}"), plane.get(f"Position{a}Unit")) for a in "ZYX")
        origin = tuple(_convert(*each, unit) or 0.0 for each in starts) if unit else None
    elif stated := file.imagej_metadata:
        unit, distance = units.normalise(stated.get("unit")), stated.get("spacing")
        step = units.in_seconds(stated.get("finterval"), stated.get("tunit", "s"))
        if all(page.resolution) and (unit or distance):
            if distance is None and depth > 1 and has_slices:  # ImageJ leaves out a spacing of 1.
                distance = 1
                notes = ["no distance between slices is stated, which to ImageJ means 1"]
            lengths = [distance, 1 / page.resolution[1], 1 / page.resolution[0]]
            own_units = [stated.get(f"{axis}unit", unit) for axis in "zyx"]
            sizes = [_convert(*each, unit) for each in zip(lengths, own_units, strict=True)]
            # ImageJ states the index that lies at 0.
            zeros = [float(stated.get(f"{axis}origin", 0)) for axis in "zyx"]
            origin = tuple(-zero * (size or 0) for zero, size in zip(zeros, sizes, strict=True))
    geometry = dataclasses.replace(
        layout.geometry(page.dtype),
        spacing=valid_spacing(sizes) if has_slices else None,
        pixel_size=valid_spacing(sizes[1:], 2),
        unit=unit if any(sizes) else None,
        origin=origin if origin and any(origin) else None,
        time_step=step,
    )
    for side_file in list_side_files(path):
        spacing = _read_side_file(side_file) if depth > 1 and not is_frame else None
        if spacing and spacing != geometry.spacing:
            # The side file has no unit. The TIFF's own holds if both agree within a slice.
            pairs = zip(spacing[1:], geometry.pixel_size or (0, 0), strict=True)
            unit = unit if all(abs(a - b) < 1e-3 * a for a, b in pairs) else None
            return geometry.with_sizes(spacing, unit), [f"spacing from {side_file.name}"]
    return geometry, notes


def list_side_files(path: Path) -> list[Path]:
    """Returns any x.json beside x.tif or x_0000.tif, in which nnU-Net keeps the spacing."""
    stems = dict.fromkeys([path.stem, re.sub(r"_\d{4}$", "", path.stem)])
    files = filter(Path.is_file, (path.with_name(f"{stem}.json") for stem in stems))
    return [file for file in files if file.stat().st_size <= _LARGEST_SIDE_FILE]


def for_ome(output: Output) -> dict[str, Any]:
    """Returns the options of `tifffile.imwrite` that state an output's geometry as OME-TIFF."""
    geometry = output.source.geometry
    metadata: dict[str, Any] = {}
    unit = geometry.unit if geometry.unit in ("m", "mm", "nm", "Å") else "µm"
    for axis, size in zip("ZYX", output.sizes(unit), strict=True):
        if size and geometry.unit:  # OME has no lengths without a unit.
            metadata |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": unit}
    if geometry.unit and any(output.origin()):
        count, planes = math.prod(output.layout().stored[:-2]), {}
        steps = np.arange(count) % output.layout().shape[0] * (output.sizes(unit)[0] or 0)
        for axis, start in zip("ZYX", output.origin(unit), strict=True):
            planes[f"Position{axis}"] = (start + steps * (axis == "Z")).tolist()
            planes[f"Position{axis}Unit"] = [unit] * count
        metadata["Plane"] = planes
    if geometry.time_step:
        metadata["TimeIncrement"] = geometry.time_step
    return {"ome": True, "metadata": metadata}


def for_imagej(output: Output) -> dict[str, Any]:
    """Returns the options of `tifffile.imwrite` that state an output's geometry for ImageJ."""
    geometry, (depth, height, width) = output.source.geometry, output.sizes()
    metadata = {"spacing": depth, "unit": geometry.unit and units.in_ascii(geometry.unit)}
    for axis, position, size in zip("zyx", output.origin(), output.sizes(), strict=True):
        metadata[f"{axis}origin"] = size and -position / size
    metadata = (metadata if width else {}) | {"finterval": geometry.time_step}
    options = {"imagej": True, "metadata": {key: x for key, x in metadata.items() if x}}
    return options | ({"resolution": (1 / width, 1 / height)} if height and width else {})


def _read_side_file(path: Path) -> tuple[float, ...] | None:
    """Returns the "spacing" in a JSON file. None if there is none: other tools write these too."""
    content = read_json(path)
    if not isinstance(content, dict) or (stated := content.get("spacing")) is None:
        return None
    is_numbers = isinstance(stated, list) and all(type(size) in (int, float) for size in stated)
    if not (spacing := valid_spacing(stated) if is_numbers else None):
        raise InputError(
            f'In {path}, "spacing" must be three positive numbers, such as [2, 0.5, 0.5], not '
            f"{json.dumps(stated)[:80]}. Correct it, or remove the key."
        )
    return spacing


def _convert(size: Any, unit: str | None, to: str | None) -> float | None:
    """Returns a length in another unit, or None if it is missing or cannot be converted."""
    if size is None or not units.are_convertible(unit, to):
        return None
    return units.convert([size], unit, to)[0]
