"""The size of a TIFF's voxels, from OME's or ImageJ's metadata, or from nnU-Net's side file."""

import dataclasses
import json
import re
from pathlib import Path
from typing import Any

from absl import logging

from blr_keras.data import units
from blr_keras.data.formats.metadata import ome
from blr_keras.data.formats.source import valid_spacing

_IMAGEJ_KEYS = ("spacing", "unit", "yunit", "zunit", "finterval", "xorigin", "yorigin", "zorigin")
_LARGEST_SIDE_FILE = 2**20  # In bytes. A larger one holds something else, such as polygons.


@dataclasses.dataclass(frozen=True)
class Geometry:
    """What a TIFF says about the size of its voxels.

    Attributes:
        sizes: Along the slices, rows and columns, with None for each that is not stated.
        unit: The unit of all three.
        write_options: The options of `tifffile.imwrite` that give another file the same.
        note: Where the sizes come from, if the file does not state them all.
    """

    sizes: tuple[float | None, ...] = (None, None, None)
    unit: str | None = None
    write_options: dict[str, Any] = dataclasses.field(default_factory=dict)
    note: str = ""


def read_geometry(file: Any, path: Path, depth: int, is_stack: bool) -> Geometry:
    """Returns the geometry of an open `TiffFile`.

    Args:
        file, path: The file.
        depth: How many slices it has.
        is_stack: Whether it has those for each of several times.
    """
    page = file.pages.first
    options = {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
    options = options if all(page.resolution) else {}
    axes = "TYX" if "T" in ome.list_own_series(file)[0].axes and not is_stack else "ZYX"
    if images := ome.list_images(file):
        own = [image for image in images if path.name in ome.list_files(image)]
        geometry = _read_ome((own or images)[0].attrib, axes, options)
    elif file.is_imagej:
        geometry = _read_imagej(file.imagej_metadata, axes, options, depth)
    else:
        geometry = Geometry(write_options=options)
    if is_stack:
        geometry.write_options.setdefault("metadata", {})["axes"] = "TZYX"
    return _apply_side_file(geometry, path) if depth > 1 else geometry


def _read_ome(pixels: dict[str, str], axes: str, options: dict[str, Any]) -> Geometry:
    kept = {key: pixels[key] for key in pixels if key.startswith(("Physical", "TimeIncr"))}
    unit = kept.get("PhysicalSizeXUnit", "µm")
    sizes = tuple(
        _convert(kept.get(f"PhysicalSize{a}"), kept.get(f"PhysicalSize{a}Unit", "µm"), unit)
        for a in axes
    )
    options = options | {"ome": True, "metadata": {"axes": axes, **kept}}
    return Geometry(sizes, units.normalise(unit) if any(sizes) else None, options)


def _read_imagej(
    stated: dict[str, Any], axes: str, options: dict[str, Any], depth: int
) -> Geometry:
    """Reads ImageJ's calibration.

    Args:
        stated: ImageJ's metadata.
        axes: "ZYX" or "TYX".
        options: The file's resolution, as options of `imwrite`. Empty if it has none.
        depth: The number of slices.
    """
    kept = {key: stated[key] for key in _IMAGEJ_KEYS if key in stated}
    write_options = options | {"imagej": True, "metadata": {"axes": axes, **kept}}
    unit, step, note = units.normalise(kept.get("unit")), kept.get("spacing"), ""
    if not options or not (unit or step):
        return Geometry(write_options=write_options)
    if step is None and depth > 1 and axes == "ZYX":  # ImageJ leaves out a spacing of 1.
        step, note = 1, "no distance between slices is stated, which to ImageJ means 1"
    across, down = options["resolution"]
    sizes = (
        _convert(step if axes == "ZYX" else None, kept.get("zunit", unit), unit),
        _convert(1 / down, kept.get("yunit", unit), unit),
        1 / across,
    )
    return Geometry(sizes, unit, write_options, note)


def _apply_side_file(geometry: Geometry, path: Path) -> Geometry:
    """Takes the spacing from `x.json` beside `x.tif` or `x_0000.tif`, as nnU-Net does."""
    for stem in dict.fromkeys([path.stem, re.sub(r"_\d{4}$", "", path.stem)]):
        side_file = path.with_name(f"{stem}.json")
        stated = _read_side_file(side_file)
        if stated is None:
            continue
        is_numbers = isinstance(stated, list) and all(type(s) in (int, float) for s in stated)
        if not (spacing := valid_spacing(stated) if is_numbers else None):
            logging.warning("The spacing in %s is not three positive numbers: ignored.", side_file)
        elif spacing != geometry.sizes:
            # The side file has no unit. The TIFF's own holds if both agree within a slice.
            own = valid_spacing(geometry.sizes[1:], 2) or (0, 0)
            agrees = all(abs(a - b) < 1e-3 * a for a, b in zip(spacing[1:], own, strict=True))
            unit, note = geometry.unit if agrees else None, f"spacing from {side_file.name}"
            return Geometry(spacing, unit, geometry.write_options, note)
    return geometry


def _read_side_file(path: Path) -> Any:
    """Returns the "spacing" in a JSON file. None if there is none: other tools write these too."""
    try:
        if not path.is_file() or path.stat().st_size > _LARGEST_SIDE_FILE:
            return None
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        logging.warning("%s cannot be read (%s), so any spacing in it is ignored.", path, error)
        return None
    return content.get("spacing") if isinstance(content, dict) else None


def _convert(size: Any, unit: str | None, to: str | None) -> float | None:
    """Returns a length in another unit, or None if it is missing or cannot be converted."""
    if size is None or not units.are_convertible(unit, to):
        return None
    return units.convert([size], unit, to)[0]
