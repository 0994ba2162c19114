"""TIFF stacks (plain, ImageJ and OME), through tifffile."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self
from xml.etree import ElementTree

import numpy as np

from blr_keras.data.formats.source import ReadOptions, Segment, Source, valid_spacing
from blr_keras.data.formats.tiff_axes import is_described, layout_of
from blr_keras.errors import damaged, optional_import

TIFF_SUFFIXES = (".tif", ".tiff")
_CLASSIC_TIFF_BYTES = 2**32 - 2**25
_MICROMETRES = ("micron", "microns", "um", "\\u00B5m")
_IN_MICROMETRES = {"nm": 1e-3, "µm": 1, "mm": 1e3, **dict.fromkeys(_MICROMETRES, 1)}


class TiffSource(Source):
    """Frames run along the one axis that is neither Y, X nor a channel.

    Attributes:
        orientation: The EXIF orientation of the first page. It is not applied here.
        has_alpha: Whether the last channel is opacity.
    """

    extensions = TIFF_SUFFIXES
    format_name = "TIFF"

    @classmethod
    def open(cls, path: Path, options: ReadOptions) -> Self:
        return cls(path, options)

    def __init__(self, path: Path, options: ReadOptions, *, is_frame: bool = False) -> None:
        """With `is_frame`, planes that could be slices or channels are channels."""
        self._tifffile = optional_import("tifffile", f"Reading {path}")
        with self._tifffile.TiffFile(path) as file:
            _check_complete(file, path)
            page = file.pages.first
            self._layout = layout = layout_of(file, path, options, is_frame)
            super().__init__(path, layout.shape, page.dtype)
            self.axes = layout.names
            self._outer = _outer_shape(layout.stored, page.size)
            self.streams = layout.depth_axis is not None and layout.depth_axis < len(self._outer)
            sizes, self.unit, self._geometry = _geometry(file)
            self.spacing, self.pixel_size = valid_spacing(sizes), valid_spacing(sizes[1:], 2)
            self.page_labels = _read_page_labels(file, self.shape[0])
            self.orientation = int(page.tags.valueof("Orientation", 1))
            self.has_alpha = page.photometric == 2 and page.samplesperpixel == self.shape[3] == 4
            self.has_alpha &= tuple(page.extrasamples) in ((1,), (2,))
            if page.photometric == 3 and page.colormap.shape == (3, 256):
                shift = 8 if page.colormap.max() > 255 else 0
                self.palette = (page.colormap.T >> shift).astype(np.uint8).tobytes()
        self.suffix = path.suffix.lower()

    def write_like(
        self, path: Path, frames: Iterable[np.ndarray], dtype: np.dtype, segments: Sequence[Segment]
    ) -> None:
        options = dict(self._geometry)
        if dtype.itemsize > 2:  # ImageJ has no such integers.
            options.pop("imagej", None)
        large = math.prod(self.shape[:3]) * dtype.itemsize > _CLASSIC_TIFF_BYTES
        self._tifffile.imwrite(
            path,
            iter(frames),
            shape=self.shape[:3],
            dtype=dtype,
            photometric="minisblack",
            bigtiff=large and "imagej" not in options,
            extratags=[(274, "H", 1, self.orientation, False)],
            **options,
        )

    def _decode(self, start: int = 0) -> Iterator[np.ndarray]:
        numbers = np.arange(math.prod(self._outer)).reshape(self._outer)
        groups: Iterable[np.ndarray] = [numbers]
        if self.streams:
            depths = range(start, self.shape[0])
            groups, start = (numbers.take([i], self._layout.depth_axis) for i in depths), 0
        with contextlib.ExitStack() as files:
            read_page = self._page_reader(files)
            for group in groups:
                pages = np.stack([read_page(int(number)) for number in group.flat])
                block = pages.reshape(group.shape + self._layout.stored[group.ndim :])
                yield from itertools.islice(self._layout.frames(block), start, None)

    _decode_from = _decode

    def _page_reader(self, files: contextlib.ExitStack) -> Callable[[int], np.ndarray]:
        """Returns a function from a page's number to its pixels."""
        file = files.enter_context(self._tifffile.TiffFile(self.path))
        first = file.pages.first
        pages = file.series[0] if is_described(file) else file.pages

        def read_contiguous(number: int) -> np.ndarray:
            file.filehandle.seek(pages.dataoffset + number * first.nbytes)
            return file.filehandle.read_array(file.byteorder + self.dtype.char, first.size)

        if is_described(file) and pages.dataoffset:  # Large ImageJ files list only one page.
            return read_contiguous
        if first.compression not in self._tifffile.TIFF.DECOMPRESSORS:
            optional_import("imagecodecs", f"The compression of {self.path}")
        return lambda number: pages[number].asarray()


def _outer_shape(stored: tuple[int, ...], page_size: int) -> tuple[int, ...]:
    """Returns the leading axes, along which the pages are arranged."""
    count = next(n for n in range(len(stored) + 1) if math.prod(stored[n:]) == page_size)
    return stored[:count]


def _read_page_labels(file: Any, depth: int) -> tuple[str, ...]:
    """Returns the first line of ImageJ's label for each slice; further lines hold metadata."""
    labels = (file.imagej_metadata or {}).get("Labels", ())
    labels = [labels] if isinstance(labels, str) else labels
    if not labels or len(labels) % depth:
        return ()
    channels = len(labels) // depth  # ImageJ stores the channels of a slice together.
    return tuple(label.partition("\n")[0].strip() for label in labels[::channels])


def _check_complete(file: Any, path: Path) -> None:
    """tifffile only logs a broken chain of pages, and goes on with those that it found."""
    file.filehandle.seek(file.pages.next_page_offset)
    if file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
        raise damaged(path, "its list of pages breaks off")


def _geometry(file: Any) -> tuple[list[Any], str | None, dict[str, Any]]:
    """Returns the sizes of a voxel, their unit, and the options of `imwrite` that keep them."""
    page = file.pages.first
    options = {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
    if not all(page.resolution):
        options = {}
    axes = "TYX" if "T" in file.series[0].axes else "ZYX"
    sizes: list[Any] = [None]
    unit = None
    if file.is_ome:
        pixels = ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels")[0].attrib
        kept = {key: pixels[key] for key in pixels if key.startswith(("Physical", "TimeIncr"))}
        options |= {"ome": True, "metadata": {"axes": axes, **kept}}
        unit = kept.get("PhysicalSizeXUnit", "µm")
        sizes = [
            _converted(kept.get(f"PhysicalSize{a}"), kept.get(f"PhysicalSize{a}Unit", "µm"), unit)
            for a in axes
        ]
    elif file.is_imagej:
        stated = file.imagej_metadata
        keys = ("spacing", "unit", "yunit", "zunit", "finterval", "xorigin", "yorigin", "zorigin")
        kept = {key: stated[key] for key in keys if key in stated}
        if options:
            unit = "µm" if kept.get("unit") in _MICROMETRES else kept.get("unit")
            unit = None if unit in ("pixel", "pixels") else unit
            depth = kept.get("spacing")
            sizes = [
                _converted(depth if axes == "ZYX" else None, kept.get("zunit", unit), unit),
                _converted(1 / page.resolution[1], kept.get("yunit", unit), unit),
                1 / page.resolution[0],
            ]
            sizes = sizes if unit or depth else [None]
        options |= {"imagej": True, "metadata": {"axes": axes, **kept}}
    return sizes, unit, options


def _converted(size: Any, unit: str | None, to: str | None) -> float | None:
    """Returns a length in another unit, if both are known."""
    if size is None or unit == to:
        return size
    if unit in _IN_MICROMETRES and to in _IN_MICROMETRES:
        return float(size) * _IN_MICROMETRES[unit] / _IN_MICROMETRES[to]
    return None
