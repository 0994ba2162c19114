"""TIFF stacks (plain, ImageJ and OME), through tifffile."""

import contextlib
import io
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Self
from xml.etree import ElementTree

import numpy as np

from blr_keras.data.formats.metadata import ome, tiff_geometry
from blr_keras.data.formats.metadata.tiff_axes import is_described, read_layout
from blr_keras.data.formats.source import ReadOptions
from blr_keras.data.formats.writing import Output, Writable
from blr_keras.errors import InputError, damaged, optional_import, reading

TIFF_SUFFIXES = (".tif", ".tiff")
_CLASSIC_TIFF_BYTES = 2**32 - 2**25


class TiffSource(Writable):
    """Frames run along the one axis that is neither Y, X nor a channel.

    An OME-TIFF whose planes lie in several files is opened by any of them, or by their folder.

    Attributes:
        orientation: The EXIF orientation of the first page. It is not applied here.
        has_alpha: Whether the last channel is opacity.
        page_labels: ImageJ's label for each slice, often the name of the file that it came from.
    """

    extensions = written_extensions = TIFF_SUFFIXES
    format_name = "TIFF"
    takes_axes = True
    holds_directions = False
    largest_id = 2**32 - 1

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return _find_file_set(path) is not None if path.is_dir() else super().recognises(path)

    @classmethod
    def open(cls, path: Path, options: ReadOptions) -> Self:
        first = _find_file_set(path) if path.is_dir() else None
        source = cls(first or path, options)
        source.path = path
        return source

    def __init__(self, path: Path, options: ReadOptions, *, is_frame: bool = False) -> None:
        """With `is_frame`, planes that could be slices or channels are channels."""
        self._tifffile = optional_import("tifffile", f"Reading {path}")
        self._file, self._is_frame = path, is_frame
        with ome.open_tiff(path, is_frame) as file:
            _check_complete(file, path)
            ome.check_plane_count(file, path)
            page = file.pages.first
            self._layout = layout = read_layout(file, path, options, is_frame)
            geometry, self.notes = tiff_geometry.read(file, path, layout, is_frame)
            super().__init__(path, layout.shape, page.dtype, geometry)
            self.times, self._is_ome = layout.times, file.is_ome
            self._resolution = page.resolution, page.resolutionunit
            self._outer = _outer_shape(layout.stored, page.size)
            self.streams = layout.depth_axis is not None and layout.depth_axis < len(self._outer)
            self._check_pages(file, options.max_frames)
            self.page_labels = _read_page_labels(file, self.shape[0]) if self.times == 1 else ()
            self.orientation = int(page.tags.valueof("Orientation", 1))
            self.has_alpha = page.photometric == 2 and page.samplesperpixel == self.shape[3] == 4
            self.has_alpha &= tuple(page.extrasamples) in ((1,), (2,))
            if page.photometric == 3 and page.colormap.shape == (3, 256):
                shift = 8 if page.colormap.max() > 255 else 0
                self.palette = (page.colormap.T >> shift).astype(np.uint8).tobytes()
        self.suffix = path.suffix.lower()

    @property
    def files(self) -> tuple[Path, ...]:
        with ome.open_tiff(self._file, self._is_frame) as file:
            pages = ome.list_own_series(file)[0] if file.is_ome else ()
            own = file.filehandle.dirname
            paths = [
                os.path.relpath(x.parent.filehandle.path, own)
                for x in pages
                if x and x.parent is not file
            ]
        others = (self._file.parent / path for path in paths)
        stated = self._tifffile.tiffcomment(self._file) if self._is_ome else "<none/>"
        metadata = ome.find_metadata_file(ElementTree.fromstring(stated), self._file)
        has_spacing = any(note.startswith("spacing from") for note in self.notes)
        side_files = tiff_geometry.list_side_files(self._file) if has_spacing else ()
        return tuple(dict.fromkeys(filter(None, [self._file, *others, metadata, *side_files])))

    @classmethod
    def write(cls, output: Output) -> None:
        """Writes an ImageJ stack, or OME-TIFF where that is asked for or ImageJ falls short."""
        own, layout, geometry = output.input_as(cls), output.layout(), output.source.geometry
        # ImageJ has no long integers, and takes a missing distance between slices for 1.
        lacks_depth = geometry.pixel_size and not geometry.spacing and "z" in layout.axes
        is_ome = is_ome_name(output.path) or bool(lacks_depth and layout.shape[0] > 1)
        is_ome |= (output.has_ids and output.dtype.itemsize > 2) or bool(own and own._is_ome)
        options = (tiff_geometry.for_ome if is_ome else tiff_geometry.for_imagej)(output)
        options["metadata"]["axes"] = layout.axes.upper()
        if own and not geometry.pixel_size and all(own._resolution[0]):
            options["resolution"], options["resolutionunit"] = own._resolution
        is_large = math.prod(layout.stored) * output.dtype.itemsize > _CLASSIC_TIFF_BYTES
        with _FileWithoutDescriptor(output.path.open("wb", buffering=0)) as file:
            optional_import("tifffile", f"Writing {output.path}").imwrite(
                file,
                output.planes(),
                shape=layout.stored,
                dtype=output.dtype,
                photometric="minisblack",
                bigtiff=is_large and is_ome,
                extratags=[(274, "H", 1, own.orientation if own else 1, False)],
                **options,
            )

    def _check_pages(self, file: Any, max_frames: int | None) -> None:
        """Refuses pages that the metadata declares but the files lack, and sets `slice_files`."""
        if not is_described(file):
            return
        series = ome.list_own_series(file)[0]
        if series.kind != "ome":
            if series.dataoffset and series.dataoffset + series.nbytes > file.filehandle.size:
                raise damaged(self._file, "it is shorter than its header says")
            return
        names = np.array([page.parent.filename if page else "" for page in series])
        if not self.streams or names.size != math.prod(self._outer):
            if not all(names):
                raise damaged(self._file, "some planes that its OME metadata declares are missing")
            return
        by_frame = np.moveaxis(names.reshape(self._outer), self._layout.depth_axis or 0, 0)
        by_frame = by_frame.reshape(self.shape[0], -1)
        if len(missing := np.flatnonzero((by_frame[:max_frames] == "").any(axis=1))):
            or_cut = f", or stop before it with --max_frames={missing[0]}" if missing[0] else ""
            raise InputError(
                f"The OME metadata of {self._file} declares {self.shape[0]} slices, but slice "
                f"{missing[0]} is missing. Put all its files in one folder, under their original "
                f"names{or_cut}."
            )
        if len(set(by_frame[:, 0])) == self.shape[0] > 1 and self.times == 1:
            self.slice_files = tuple(by_frame[:, 0].tolist())

    def _decode(self, start: int) -> Iterator[np.ndarray]:
        numbers = np.arange(math.prod(self._outer)).reshape(self._outer)
        # A stack's times nearly always have pages of their own, and are else picked from each page.
        time = self._layout.select(0, self.full_depth, self.time)
        numbers, within_page = numbers[time[: numbers.ndim]], time[numbers.ndim :]
        groups: Iterable[np.ndarray] = [numbers]
        if self.streams:
            depths = range(start, self.shape[0])
            groups, start = (numbers.take([i], self._layout.depth_axis) for i in depths), 0
        with contextlib.ExitStack() as files:
            read_page = self._page_reader(files)
            for group in groups:
                pages = np.stack([read_page(int(number)) for number in group.flat])
                block = pages.reshape(group.shape + self._layout.stored[group.ndim :])
                block = block[(slice(None),) * group.ndim + within_page]
                yield from itertools.islice(self._layout.frames(block), start, None)

    def _page_reader(self, files: contextlib.ExitStack) -> Callable[[int], np.ndarray]:
        """Returns a function from a page's number to its pixels."""
        file = files.enter_context(ome.open_tiff(self._file, self._is_frame))
        first = file.pages.first
        pages = ome.list_own_series(file)[0] if is_described(file) else file.pages

        def read_contiguous(number: int) -> np.ndarray:
            file.filehandle.seek(pages.dataoffset + number * first.nbytes)
            return file.filehandle.read_array(file.byteorder + self.dtype.char, first.size)

        def read_page(number: int) -> np.ndarray:
            page = pages[number]
            if page.parent is file:
                return page.asarray()
            page.parent.filehandle.open()  # tifffile keeps the other files of a set closed.
            with contextlib.closing(page.parent.filehandle):
                return page.asarray()

        # Large ImageJ files list only one page.
        if is_described(file) and not pages.is_multifile and pages.dataoffset:
            return read_contiguous
        if first.compression not in self._tifffile.TIFF.DECOMPRESSORS:
            optional_import("imagecodecs", f"The compression of {self.path}")
        return read_page


class _FileWithoutDescriptor(io.BufferedWriter):
    """Keeps tifffile from calling NumPy's `tofile`, whose errors do not tell a full disk."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation


def is_ome_name(path: Path) -> bool:
    """Whether a TIFF's name ends as that of an OME-TIFF does."""
    return path.stem.lower().endswith(".ome")


def _find_file_set(folder: Path) -> Path | None:
    """Returns one file of the OME-TIFF in a folder, if it has several files and is alone there.

    Other TIFFs that are not OME, such as masks, may lie beside it.
    """
    tiffs = [file for file in sorted(folder.iterdir()) if file.suffix.lower() in TIFF_SUFFIXES]
    tiffs = [file for file in tiffs if not file.name.startswith(".")]
    tiffs = [file for file in tiffs if is_ome_name(file)] or tiffs
    if len(tiffs) < 2:
        return None
    try:
        with reading(tiffs[0]), ome.open_tiff(tiffs[0]) as file:
            images = ome.list_images(file)
    except InputError:  # Whoever reads that file will say what is wrong.
        return None
    is_set = images and ome.list_files(images[0]) >= {file.name for file in tiffs}
    return tiffs[0] if is_set else None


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
    """Refuses a broken chain of pages, which tifffile only logs."""
    file.filehandle.seek(file.pages.next_page_offset)
    if file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
        raise damaged(path, "its list of pages breaks off")
