"""The OME-XML in a TIFF file, which may spread one image over several files."""

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from blr_keras.errors import InputError, damaged, optional_import
from blr_keras.files import read_text

# tifffile keeps a list entry for each declared plane, so it is not shown many more than exist.
_MOST_MISSING_PLANES = 100_000


def open_tiff(path: Path, is_frame: bool = False) -> Any:
    """Returns an open `TiffFile`, with the metadata of its whole set unless it is one frame."""
    tifffile, options = optional_import("tifffile", f"Reading {path}"), dict[str, Any]()
    if is_frame:
        return tifffile.TiffFile(path)
    with tifffile.TiffFile(path) as file:
        summary = (file.micromanager_metadata or {}).get("Summary", {})
        if int(summary.get("Positions", 1)) > 1 and file.is_ome and count_positions(file) == 1:
            options["is_mmstack"] = False  # It would add the files of the other positions.
        root = ElementTree.fromstring(file.ome_metadata if file.is_ome else "<none/>")
    if (other := find_metadata_file(root, path)) is not None:
        if not other.is_file():
            raise InputError(
                f"{path} keeps its metadata in {other.name}, which is missing. Copy it too."
            )
        is_tiff = other.suffix.lower() in (".tif", ".tiff")
        whole = ElementTree.fromstring(tifffile.tiffcomment(other) if is_tiff else read_text(other))
        whole.set("UUID", root.get("UUID", ""))
        options["omexml"] = ElementTree.tostring(whole, "unicode")
    return tifffile.TiffFile(path, **options)


def find_metadata_file(root: ElementTree.Element, path: Path) -> Path | None:
    """Returns the file to which the OME-XML of `path` refers for all of its metadata, if any."""
    reference = root.find("{*}BinaryOnly")
    return None if reference is None else path.parent / reference.get("MetadataFile", "")


def count_positions(file: Any) -> int:
    """Returns how many of Micro-Manager's stage positions an open `TiffFile` holds planes of."""
    index = (file.micromanager_metadata or {}).get("IndexMap")
    return 1 if index is None else len(set(index[:, 3].tolist()))


def list_images(file: Any) -> list[ElementTree.Element]:
    """Returns the `Pixels` element of each image that an open `TiffFile` describes."""
    if not file.is_ome:
        return []
    return ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels")


def list_own_series(file: Any) -> list[Any]:
    """Returns the series of an open `TiffFile`, without those that lie wholly in other files."""
    if not file.is_ome or len(file.series) == 1:
        return file.series
    own = [s for s in file.series if any(page and page.parent is file for page in s)]
    return own or file.series


def list_files(image: ElementTree.Element) -> set[str]:
    """Returns the names of the files that hold an image's planes, if it names them."""
    return {uuid.get("FileName", "") for uuid in image.findall("{*}TiffData/{*}UUID")} - {""}


def check_plane_count(file: Any, path: Path) -> None:
    """Refuses an open `TiffFile` that declares far more planes than it and its siblings hold."""
    images = list_images(file)
    declared = sum(map(_count_planes, images))
    if declared <= _MOST_MISSING_PLANES:
        return
    held = len(file.pages)
    for name in set().union(*map(list_files, images)) - {path.name}:
        if (path.parent / name).is_file():
            with type(file)(path.parent / name) as sibling:
                held += len(sibling.pages)
    if declared > held + _MOST_MISSING_PLANES:
        raise damaged(path, f"its OME metadata declares {declared} planes, but there are {held}")


def _count_planes(image: ElementTree.Element) -> int:
    """Returns the most planes that an image's sizes, or any of its lists of pages, imply."""
    channel = image.find("{*}Channel")
    samples = 1 if channel is None else max(1, int(channel.get("SamplesPerPixel", 1)))
    by_size = math.prod(abs(int(image.get(f"Size{axis}", 1))) for axis in "ZTC") // samples
    listed = (data.get("PlaneCount", data.get("NumPlanes", 0)) for data in image.iter())
    return max(by_size, *map(int, listed))
