"""The file beside painted labels that says how to read them, so that they need no flags."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from blr_keras import files
from blr_keras.data.formats.source import Segment
from blr_keras.errors import InputError, reading

FILE_NAME = "blr-keras-labels.json"
FORMAT_VERSION = 3


@dataclasses.dataclass(frozen=True)
class Description:
    """What a folder of labels holds.

    Attributes:
        masks: The label volume in that folder, or the folder itself if it has a picture a frame.
        unlabelled: The id that marks unlabelled voxels.
        axis: The axis of the slices to train on.
        first_frame: The number that the pictures' names give a video's first frame.
        segments: The names and colours of the ids.
        slices: For each painted slice its axis, its index, and whether it is a whole mask.
    """

    masks: Path
    unlabelled: int
    axis: int
    first_frame: int | None = None
    segments: Sequence[Segment] = ()
    slices: Sequence[tuple[int, int, bool]] = ()

    @classmethod
    def find(cls, labels: object) -> Self | None:
        """Returns the description of the labels at a path, which may be their folder or volume."""
        if not isinstance(labels, str | Path):
            return None
        path = Path(labels).expanduser()
        with reading(path):
            if (path / FILE_NAME).is_file():
                return cls._read(path)
            beside = cls._read(path.parent) if (path.parent / FILE_NAME).is_file() else None
        return beside if beside and beside.masks == path else None

    def write(self, folder: Path) -> None:
        """Writes the file into the folder of the labels."""
        content = {
            "format_version": FORMAT_VERSION,
            "volume": None if self.masks == folder else self.masks.name,
            "unlabelled_id": self.unlabelled,
            "label_axis": self.axis,
            "first_frame": self.first_frame,
            "classes": [
                {"id": each.id, "name": each.name, "colour": (each.colour or b"").hex()}
                for each in self.segments
            ],
            "slices": [{"axis": a, "index": i, "whole": whole} for a, i, whole in self.slices],
        }
        files.write_text(folder / FILE_NAME, json.dumps(content, indent=1) + "\n")

    @classmethod
    def _read(cls, folder: Path) -> Self:
        path = folder / FILE_NAME
        content = files.read_json(path)
        with reading(path):
            if content["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} was saved by a newer blr_keras. Upgrade to read it.")
            first_frame = content["first_frame"]
            return cls(
                folder / Path(content["volume"] or "").name,
                int(content["unlabelled_id"]),
                int(content["label_axis"]),
                None if first_frame is None else int(first_frame),
                [
                    Segment(int(x["id"]), str(x["name"]), bytes.fromhex(x["colour"])[:3] or None)
                    for x in content["classes"]
                ],
                [(int(x["axis"]), int(x["index"]), bool(x["whole"])) for x in content["slices"]],
            )
