"""TIFF stacks (plain, ImageJ and OME), through tifffile."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from PIL import Image

from blr_keras.data.formats.source import Source, format_shape
from blr_keras.errors import InputError, damaged, optional_import

TIFF_SUFFIXES = (".tif", ".tiff")
_CLASSIC_TIFF_BYTES = 2**32 - 2**25


class TiffSource(Source):
    """Frames run along the one axis that is neither Y, X nor a channel.

    Attributes:
        orientation: The EXIF orientation of the first page. It is not applied here.
        has_alpha: Whether the last channel is opacity.
    """

    endings = TIFF_SUFFIXES

    def __init__(self, path: Path) -> None:
        self._tifffile = optional_import("tifffile", f"Reading {path}")
        with self._tifffile.TiffFile(path) as file:
            _check_complete(file, path)
            page = file.pages.first
            shape, axes = _layout(file, path)
            self._stored_shape, self._page_shape = shape, page.shape
            self._order = _channels_last(shape, axes, len(page.shape), path)
            depth, height, width, *channels = (shape[axis] for axis in self._order)
            super().__init__(path, (depth, height, width, math.prod(channels)), page.dtype)
            self.spacing, self._geometry = _geometry(file)
            self.orientation = int(page.tags.valueof("Orientation", 1))
            self.has_alpha = page.photometric == 2 and page.samplesperpixel == 4
            self.has_alpha &= tuple(page.extrasamples) in ((1,), (2,))
            if page.photometric == 3 and page.colormap.shape == (3, 256):
                shift = 8 if page.colormap.max() > 255 else 0
                self.palette = (page.colormap.T >> shift).astype(np.uint8).tobytes()
        self.suffix = path.suffix.lower()

    def write_like(self, path: Path, frames: Iterable[np.ndarray], dtype: np.dtype) -> None:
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

    def _decode(self) -> Iterator[np.ndarray]:
        shape, depth_axis = self._stored_shape, self._order[0]
        outer = shape[: len(shape) - len(self._page_shape)]
        numbers = np.arange(math.prod(outer)).reshape(outer)
        with contextlib.ExitStack() as files:
            read_page = self._page_reader(files)
            for index in range(self.shape[0]):
                wanted = numbers.take([index], axis=depth_axis)
                pages = np.stack([read_page(int(number)) for number in wanted.flat])
                yield pages.reshape(wanted.shape + self._page_shape).transpose(self._order)

    def _page_reader(self, files: contextlib.ExitStack) -> Callable[[int], np.ndarray]:
        """Returns a function from a page's number to its pixels."""
        file = files.enter_context(self._tifffile.TiffFile(self.path))
        first = file.pages.first
        pages = file.series[0] if _is_described(file) else file.pages

        def read_contiguous(number: int) -> np.ndarray:
            file.filehandle.seek(pages.dataoffset + number * first.nbytes)
            return file.filehandle.read_array(file.byteorder + self.dtype.char, first.size)

        def read_with_pillow(number: int) -> np.ndarray:
            image.seek(pages[number].index)
            return np.asarray(image)

        if _is_described(file) and pages.dataoffset:  # Large ImageJ files list only one page.
            return read_contiguous
        if first.compression in self._tifffile.TIFF.DECOMPRESSORS:
            return lambda number: pages[number].asarray()
        # tifffile leaves LZW and JPEG to imagecodecs; Pillow decodes the common layouts.
        is_rgb = first.axes == "YXS" and first.photometric in (2, 6) and self.dtype == np.uint8
        if self.orientation != 1 or not (first.axes == "YX" or is_rgb):
            raise InputError(
                f"The compression of {self.path} needs imagecodecs. "
                "Install it with: pip install imagecodecs"
            )
        image = files.enter_context(Image.open(self.path))
        return read_with_pillow


def _check_complete(file: Any, path: Path) -> None:
    """tifffile only logs a broken chain of pages, and goes on with those that it found."""
    file.filehandle.seek(file.pages.next_page_offset)
    if file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
        raise damaged(path, "its list of pages breaks off")


def _is_described(file: Any) -> bool:
    """Whether metadata arranges the pages, rather than each page being a frame."""
    return file.is_ome or file.is_imagej or (len(file.series) == 1 and file.is_shaped)


def _layout(file: Any, path: Path) -> tuple[tuple[int, ...], str]:
    """Returns the stored shape and its axes, with at least one axis outside the pages."""
    first = file.pages.first
    if _is_described(file):
        series = file.series[0]
        outer = len(series.shape) - len(first.shape)
        if outer > 0 and series.shape[outer:] == first.shape:
            return series.shape, series.axes
        return (series.size // first.size, *first.shape), "Z" + first.axes
    for number, page in enumerate(file.pages):
        if (page.shape, page.dtype) != (first.shape, first.dtype):
            raise InputError(
                f"Page {number} of {path} is {format_shape(page.shape)} ({page.dtype}), but the "
                f"first is {format_shape(first.shape)} ({first.dtype}). Make all pages alike."
            )
    return (len(file.pages), *first.shape), "Z" + first.axes


def _channels_last(shape: tuple[int, ...], axes: str, page_rank: int, path: Path) -> list[int]:
    """Returns the stored axes in the order: frames, rows, columns, then any channels."""
    if axes == "QQYX":  # An array saved without naming its axes.
        return [0, 1, 2, 3]
    outer = range(len(shape) - page_rank)
    deep = [axis for axis, name in enumerate(axes) if name not in "YXCS" and shape[axis] > 1]
    if len(deep) > 1 or not set(deep) <= set(outer):
        raise InputError(
            f"{path} has the axes {axes} ({format_shape(shape)}). Save one series of 2D pages, "
            "such as a single time point."
        )
    # ImageJ calls the pages of a plain stack channels when nothing else is said.
    order = [deep[0] if deep else 0, axes.index("Y"), axes.index("X")]
    return order + [axis for axis in range(len(shape)) if axis not in order]


def _geometry(file: Any) -> tuple[tuple[float, ...] | None, dict[str, Any]]:
    """Returns the voxel spacing, and the options of `imwrite` that keep the calibration."""
    page = file.pages.first
    options = {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
    if not all(page.resolution):
        options = {}
    axes = "TYX" if "T" in file.series[0].axes else "ZYX"
    sizes: list[Any] = [None]
    if file.is_ome:
        pixels = ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels")[0].attrib
        kept = {key: pixels[key] for key in pixels if key.startswith(("Physical", "TimeIncr"))}
        options |= {"ome": True, "metadata": {"axes": axes, **kept}}
        if len({kept.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"}) == 1:
            sizes = [kept.get(f"PhysicalSize{axis}") for axis in axes]
    elif file.is_imagej:
        stated = file.imagej_metadata
        keys = ("spacing", "unit", "yunit", "zunit", "finterval", "xorigin", "yorigin", "zorigin")
        kept = {key: stated[key] for key in keys if key in stated}
        if axes == "ZYX" and options and not {"yunit", "zunit"} & kept.keys():
            sizes = [kept.get("spacing"), 1 / page.resolution[1], 1 / page.resolution[0]]
        options |= {"imagej": True, "metadata": {"axes": axes, **kept}}
    known = all(size is not None and float(size) > 0 for size in sizes)
    return tuple(map(float, sizes)) if known else None, options
