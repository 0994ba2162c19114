"""The size of each class, by slice and in all, as a table for a spreadsheet."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from blr_keras.data.formats.source import Source
from blr_keras.data.labels.label_map import LabelMap
from blr_keras.evaluation import spreadsheet
from blr_keras.evaluation.spreadsheet import as_number, as_text, raise_unit
from blr_keras.files import PathLike

COLUMNS = (
    *("input", "axis", "slice", "file", "id", "class"),
    *("voxels", "area", "volume", "unit", "area_unit"),
)

Row = dict[str, object]


def size_rows(
    name: str, slices: Iterable[np.ndarray], axis: int, source: Source, label_map: LabelMap
) -> Iterator[Row]:
    """Yields a row for each class on each slice, and then one for each class's total.

    Args:
        name: What the table calls the input.
        slices: The class indices of each slice along `axis`. Numbered objects are one class.
        axis: The axis of those slices.
        source: The input, which gives the spacing and the frames' names.
        label_map: The ids and names of the classes.
    """
    geometry = source.geometry
    sizes = [size or 0 for size in geometry.sizes()] if geometry.unit else [0, 0, 0]
    area = math.prod(sizes[:axis] + sizes[axis + 1 :])
    volume = area * sizes[axis] if source.shape[axis] > 1 else 0
    area_unit, volume_unit = (as_text(raise_unit(geometry.unit or "", power)) for power in (2, 3))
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
                "area": as_number(count * area) if area and index is not None else "",
                "volume": as_number(count * volume) if volume else "",
                "unit": volume_unit if volume else area_unit if area else "",
                "area_unit": area_unit if area else "",
            }

    for index, classes in enumerate(slices):
        classes = np.minimum(classes, 1) if label_map.is_instances else classes
        counts = np.bincount(classes.ravel(), minlength=len(label_map.ids))
        totals += counts
        yield from rows(counts, index)
    yield from rows(totals, None)


def write_sizes(path: PathLike, rows: Iterable[Row]) -> None:
    """Writes the rows of `size_rows` as CSV."""
    spreadsheet.write(path, COLUMNS, ([row[name] for name in COLUMNS] for row in rows))
