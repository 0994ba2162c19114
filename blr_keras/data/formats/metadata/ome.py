"""The OME-XML in a TIFF file, which may spread one image over several files."""

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from blr_keras.errors import damaged

# tifffile keeps a list entry for each declared plane, so it is not shown many more than exist.
_MOST_MISSING_PLANES = 100_000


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
