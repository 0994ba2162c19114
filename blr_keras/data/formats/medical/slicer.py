"""The segments that 3D Slicer lists in the header of a .seg.nrrd file."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data.formats.source import Segment
from blr_keras.data.overlaps import merge_regions


@dataclasses.dataclass(frozen=True)
class StoredSegment:
    """How a file stores one segment.

    Attributes:
        layer: Index of the layer that holds the segment.
        value: The segment's value in that layer. None means any value but zero.
    """

    segment: Segment
    layer: int
    value: int | None


def read_segments(header: Mapping[str, Any]) -> list[StoredSegment]:
    """Returns the segments. Their ids are their values, unless those repeat across layers."""
    found = []
    for index in itertools.count():
        prefix = f"Segment{index}_"
        fields = {k.removeprefix(prefix): v for k, v in header.items() if k.startswith(prefix)}
        if not fields:
            break
        found.append(fields)
    values = [int(fields["LabelValue"]) if "LabelValue" in fields else None for fields in found]
    are_distinct = len(set(values) - {None}) == len(found)
    stored = []
    for index, (fields, value) in enumerate(zip(found, values, strict=True)):
        id_ = value if value and are_distinct else index + 1
        levels = np.array(fields.get("Color", "").split()[:3], float).clip(0, 1)
        colour = bytes(round(255 * level) for level in levels) if len(levels) == 3 else None
        # Before there were layers and values, each segment had a layer of its own.
        layer = int(fields.get("Layer", index if value is None else 0))
        is_default = fields.get("Name") == f"Segment_{id_}"
        name = "" if is_default else fields.get("Name", "")
        stored.append(StoredSegment(Segment(id_, name, colour), layer, value))
    return stored


def flatten(
    layers: np.ndarray, stored: Sequence[StoredSegment], dtype: np.dtype, path: Path
) -> np.ndarray:
    """Merges (x, y, z, layers) values into one volume of ids."""

    def find(each: StoredSegment) -> tuple[int, np.ndarray]:
        layer = layers[..., each.layer]
        return each.segment.id, layer != 0 if each.value is None else layer == each.value

    return merge_regions(map(find, stored), np.zeros(layers.shape[:3], dtype), path)


def format_header_lines(segments: Sequence[Segment], shape: Sequence[int]) -> bytes:
    """Returns the lines of an NRRD header that name and colour the ids of one layer."""
    lines = ["Segmentation_SourceRepresentation:=Binary labelmap"]
    for index, segment in enumerate(each for each in segments if each.id):
        fields = {
            "ID": f"Segment_{segment.id}",
            "Name": " ".join(segment.name.splitlines()) or f"Segment_{segment.id}",
            "Color": " ".join(f"{level / 255:.6g}" for level in segment.colour or b"\xff\0\0"),
            "LabelValue": segment.id,
            "Layer": 0,
            "Extent": " ".join(f"0 {size - 1}" for size in shape),
        }
        lines += [f"Segment{index}_{key}:={value}" for key, value in fields.items()]
    return "".join(line + "\n" for line in lines).encode(errors="replace")
