"""The size of each class, by slice and in all, as a table for a spreadsheet."""

import csv
import re
from collections.abc import Iterable, Iterator

import numpy as np

from blr_keras.data.formats.source import Source
from blr_keras.data.labels.label_map import LabelMap
from blr_keras.files import PathLike, atomic

COLUMNS = ("input", "axis", "slice", "file", "id", "class", "voxels", "area", "volume", "unit")
# What a spreadsheet would run as a formula, or turn into a number or a date.
_NOT_TEXT = re.compile(
    r"\s*[=+\-@].*|[\t\r].*|[\d\s.,:/%$e+-]*\d[\d\s.,:/%e+-]*|true|false"
    r"|(\d+[- ]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}[- ]?\d+",
    re.IGNORECASE | re.DOTALL,
)

Row = dict[str, object]


def size_rows(
    name: str, slices: Iterable[np.ndarray], axis: int, source: Source, label_map: LabelMap
) -> Iterator[Row]:
    """Yields a row for each class on each slice, and then one for each class's total.

    Args:
        name: What the table calls the input.
        slices: The class indices of each slice along `axis`.
        axis: The axis of those slices.
        source: The input, which gives the spacing and the frames' names.
        label_map: The ids and names of the classes.
    """
    area, volume = _voxel_size(source, axis)
    totals = np.zeros(len(label_map.ids), np.int64)

    def rows(counts: np.ndarray, index: int | None) -> Iterator[Row]:
        has_file = index is not None and source.is_sequence and axis == 0
        for id_, count in zip(label_map.ids, counts.tolist(), strict=True):
            yield {
                "input": as_text(name),
                "axis": axis,
                "slice": "all" if index is None else index,
                "file": as_text(f"{source.frame_names[index or 0]}.png") if has_file else "",
                "id": id_,
                "class": as_text(label_map.names.get(id_, "")),
                "voxels": count,
                "area": f"{count * area:.7g}" if area and index is not None else "",
                "volume": f"{count * volume:.7g}" if volume else "",
                "unit": as_text(source.unit or "") if area or volume else "",
            }

    for index, classes in enumerate(slices):
        counts = np.bincount(classes.ravel(), minlength=len(label_map.ids))
        totals += counts
        yield from rows(counts, index)
    yield from rows(totals, None)


def write_sizes(path: PathLike, rows: Iterable[Row]) -> None:
    """Writes the rows as CSV, with a byte order mark so that Excel reads it as UTF-8."""
    with (
        atomic(path) as draft,
        draft.open("w", encoding="utf-8-sig", errors="replace", newline="") as file,
    ):
        table = csv.DictWriter(file, COLUMNS)
        table.writeheader()
        table.writerows(rows)


def as_text(name: str) -> str:
    """Puts an apostrophe before a name that a spreadsheet would not leave as it is."""
    return f"'{name}" if _NOT_TEXT.fullmatch(name) else name


def _voxel_size(source: Source, axis: int) -> tuple[float | None, float | None]:
    """Returns a voxel's area on a slice of `axis`, and its volume, if they have a unit."""
    if source.unit and source.spacing:
        volume = float(np.prod(source.spacing))
        return volume / source.spacing[axis], volume if source.shape[axis] > 1 else None
    if source.unit and source.pixel_size and axis == 0:
        return source.pixel_size[0] * source.pixel_size[1], None
    return None, None
