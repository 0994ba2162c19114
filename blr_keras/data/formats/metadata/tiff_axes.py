"""What a TIFF file's pages stand for: slices, times or channels."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from absl import logging

from blr_keras.data.formats.axes import FEW_CHANNELS, Layout, array_layout, given_layout
from blr_keras.data.formats.metadata import ome
from blr_keras.data.formats.source import ReadOptions, format_shape
from blr_keras.errors import InputError

_TIFFFILE_AS_IMAGEJ = "1.11a"  # The version of ImageJ that tifffile writes into its files.
_SPLIT = "Save each as a file of its own, as Bio-Formats in Fiji can, and give their folder."


def is_described(file: Any) -> bool:
    """Whether metadata arranges the pages, rather than each page being a frame."""
    return file.is_ome or file.is_imagej or (len(file.series) == 1 and file.is_shaped)


def read_layout(file: Any, path: Path, options: ReadOptions, is_frame: bool) -> Layout:
    """Returns the layout of a TIFF's first series.

    Args:
        file: The open `TiffFile`.
        path: The file's path, for messages.
        options: Any --axes, or the size of the image that this file labels.
        is_frame: Whether the file is one frame of a folder, so that its planes are channels.
    """
    stored, axes = _read_declared_axes(file, path)
    first, *others = ome.list_own_series(file) if is_described(file) else file.series[:1]
    if others and not is_frame:
        what = f"{path} holds {1 + len(others)} series"
        if any(2 * each.size > first.size for each in others):  # More than a preview or a label.
            raise InputError(f"{what}, such as stage positions. {_SPLIT}")
        logging.warning("%s. The first is read, and the others are far smaller.", what)
    places = [size for size, axis in zip(stored, axes, strict=True) if axis in "RM"]
    if (positions := max([*places, ome.count_positions(file)])) > 1:
        raise InputError(f"{path} holds {positions} stage positions. {_SPLIT}")
    if given := given_layout(stored, options, path):
        return given
    if len(axes) > 3 and set(axes[:-2]) == {"Q"} and sum(n > 1 for n in stored[:-2]) > 1:
        return array_layout(stored, None, options, path)  # An array saved without its axes.
    if axes == "QQYX" and stored[3] <= FEW_CHANNELS:
        return array_layout(stored, None, options, path)
    if axes in ("CYX", "CYXS", "SYX") and stored[0] > 1 and _may_be_slices(file, axes):
        is_composite = file.is_imagej and file.imagej_metadata.get("mode") == "composite"
        hints_at_channels = is_frame or file.is_ome or is_composite
        are_slices = stored[0] > FEW_CHANNELS or axes == "CYXS" or not hints_at_channels
        if options.labelled:
            are_slices = options.labelled[0] > 1 and (are_slices or stored[0] in options.labelled)
        elif are_slices and stored[0] <= FEW_CHANNELS and axes != "CYXS":
            raise InputError(
                f"{path} does not show whether its {stored[0]} planes are slices or channels. Pass "
                "--axes=zyx for slices, or --axes=cyx for channels."
            )
        axes = ("Z" if are_slices else "C") + axes[1:]
    return Layout.checked(stored, axes.lower().replace("s", "c"), path)


def _read_declared_axes(file: Any, path: Path) -> tuple[tuple[int, ...], str]:
    """Returns the stored shape, and its axes in tifffile's letters."""
    first = file.pages.first
    if is_described(file):
        series = ome.list_own_series(file)[0]
        outer = len(series.shape) - len(first.shape)
        if outer >= 0 and series.shape[outer:] == first.shape:
            return series.shape, series.axes
        count = series.size // first.size
    else:
        count = len(file.pages)
        for number, page in enumerate(file.pages):
            if (page.shape, page.dtype) != (first.shape, first.dtype):
                raise InputError(
                    f"Page {number} of {path} is {format_shape(page.shape)} ({page.dtype}), but "
                    f"the first is {format_shape(first.shape)} ({first.dtype}). Make all pages "
                    "alike."
                )
    return ((count, *first.shape), "I" + first.axes) if count > 1 else (first.shape, first.axes)


def _may_be_slices(file: Any, axes: str) -> bool:
    """Whether the planes may be called channels only because tifffile was not told otherwise."""
    if file.is_ome:
        root = ElementTree.fromstring(file.ome_metadata)
        named = any(channel.get("Name") for channel in root.findall(".//{*}Channel"))
        return axes != "SYX" and "tifffile" in root.get("Creator", "") and not named
    if file.is_imagej:
        stated = file.imagej_metadata
        # By its version, tifffile's own mode is "grayscale" or "composite".
        is_shown_as_channels = stated.get("mode") == "color" or "LUTs" in stated
        return str(stated.get("ImageJ")) == _TIFFFILE_AS_IMAGEJ and not is_shown_as_channels
    return file.is_shaped and "axes" not in file.shaped_metadata[0]
