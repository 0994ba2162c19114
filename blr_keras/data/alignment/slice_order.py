"""Labels without geometry, on an input whose slices the reader has reordered."""

from pathlib import Path

import numpy as np

from blr_keras.data.alignment.grid import Alignment, grid_of
from blr_keras.data.formats.source import Source
from blr_keras.data.formats.tiff import TiffSource
from blr_keras.errors import InputError


def slice_names(source: Source) -> list[str]:
    """Returns the name of each slice's file, without its extension. Empty if they have none."""
    return [_without_extension(name) for name in source.slice_files]


def _without_extension(name: str) -> str:
    """DICOM files are often named by an id with dots, whose last number is no extension."""
    stem, _, extension = name.rpartition(".")
    return stem if stem and extension[:1].isalpha() else name


def align_by_page_labels(
    volume: Source, source: Source, order: tuple[int, ...]
) -> Alignment | None:
    """Places the pages of an ImageJ stack on the slices whose files their labels name.

    Slices without a page are unlabelled. It returns None unless each page names a file of its own.
    """
    if not isinstance(volume, TiffSource):
        return None
    names = slice_names(source)
    pages = {_without_extension(label): page for page, label in enumerate(volume.page_labels)}
    if order[0] != 0 or len(pages) != volume.full_depth or not pages.keys() <= set(names):
        return None
    if len(pages) < len(names) and all(map(str.isdecimal, volume.page_labels)):
        return None  # Such labels may merely count the pages.
    indices = [np.arange(grid_of(volume)[own]) for own in order]
    indices[0] = np.array([pages.get(name, -1) for name in names])
    note = "placed by the file names in their slice labels"
    if np.array_equal(indices[0], np.arange(len(pages))):
        return Alignment(order, note=note)
    return Alignment(order, indices, note=note, outside=-1)


def find_axes_to_reverse(other: Path, source: Source, reverse: bool | None) -> tuple[int, ...]:
    """Returns the axes of `source` against which the file `other`, which has no geometry, runs.

    Args:
        other: The file or folder that goes with `source`.
        source: A volume that may be read in another order than it is stored.
        reverse: The value of --reverse_labels. Without it, such a volume is refused.
    """
    if reverse is None and source.reversed_axes:
        names = " and ".join(source.geometry.axes[axis] for axis in source.reversed_axes)
        by_name = ", or name each mask like its slice's file" if source.slice_files else ""
        raise InputError(
            f"{source.path} is not stored by ascending {names}, and {other} has no geometry that "
            f"shows the order of its slices. Pass --reverse_labels if they run by descending "
            f"{names}, or --noreverse_labels if by ascending, as `blr-keras check` counts them"
            f"{by_name}. Then look at `blr-keras check --preview`."
        )
    return (source.reversed_axes or (source.geometry.xyz[2],)) if reverse else ()
