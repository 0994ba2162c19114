"""A drawing as the file that a project keeps of it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from blr_keras import files
from blr_keras.errors import reading
from blr_keras.viewer.painting.drawing import Drawing, SlicePaint
from blr_keras.viewer.painting.snapshot import OUTLINE_DTYPE, Plane, Removal, Snapshot, unpack


def save_paint(path: Path, drawn: Snapshot) -> None:
    """Writes the labelled slices and the edits. They are compressed already, so this is quick."""
    packed = {f"removal/{index}": each.inside for index, each in enumerate(drawn.removals)}
    for (axis, position), each in drawn.slices.items():
        packed[f"{axis}/{position}/{each.kind.name}"] = each.paint
        if each.outlines:
            packed[f"outlines/{axis}/{position}"] = each.outlines
    arrays = {name: np.frombuffer(content, np.uint8) for name, content in packed.items()}
    removals = [(each.dab, each.corner, each.shape) for each in drawn.removals]
    with files.atomic(path) as partial:
        np.savez(partial, allow_pickle=False, joins=drawn.joins, removals=removals, **arrays)


def load_paint(path: Path, shape: Sequence[int]) -> Drawing:
    """Reads what `save_paint` wrote for a volume of `shape`."""
    paint = {}
    with reading(path), path.open("rb") as file, np.load(file) as archive:
        for name in (each for each in archive if each[0].isdecimal()):
            axis, position, kind = name.split("/")
            plane = Plane(int(axis), range(shape[int(axis)])[int(position)])
            size, outlines = plane.shape_in(shape), archive.get(f"outlines/{axis}/{position}")
            paint[plane] = SlicePaint(
                unpack(archive[name].tobytes(), size),
                kind != "SCRIBBLES",
                None if outlines is None else unpack(outlines.tobytes(), size, OUTLINE_DTYPE),
            )
        pairs, boxes = (archive.get(name, np.zeros(0)).tolist() for name in ("joins", "removals"))
        removals = [
            Removal(tuple(dab), tuple(corner), tuple(size), archive[f"removal/{index}"].tobytes())
            for index, (dab, corner, size) in enumerate(boxes)
        ]
        return Drawing(shape, paint, [(tuple(x), tuple(y)) for x, y in pairs], removals)
