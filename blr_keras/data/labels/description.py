"""The file beside painted labels that says how to read them, so that they need no flags."""

import dataclasses
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

from blr_keras import files
from blr_keras.data.formats.source import Segment
from blr_keras.data.labels.exports.json_fields import class_name, whole_number
from blr_keras.errors import InputError, reading

FILE_NAME = "blr-keras-labels.json"
FORMAT_VERSION = 4
_TRUTH = {True: True, False: False}
_KINDS = {"classes": "classes", "instances": "instances"}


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
        kind: Whether the ids are "classes" or "instances".
    """

    masks: Path
    unlabelled: int
    axis: int
    first_frame: int | None = None
    segments: Sequence[Segment] = ()
    slices: Sequence[tuple[int, int, bool]] = ()
    kind: str = "classes"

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
            "label_kind": self.kind,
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
        fields = _Fields(path, content)
        if fields.number("format_version") > FORMAT_VERSION:
            raise InputError(f"{path} was saved by a newer blr_keras. Upgrade to read it.")
        volume = fields.get("volume", lambda name: Path(name or "").name, "a file's name or null")
        segments = [
            Segment(
                each.number("id"),
                each.get("name", _parse_name, "text"),
                each.get("colour", _parse_colour, 'a colour like "ff8000"'),
            )
            for each in fields.entries("classes")
        ]
        slices = [
            (x.axis("axis"), x.number("index"), x.get("whole", _TRUTH.__getitem__, "true or false"))
            for x in fields.entries("slices")
        ]
        has_first = fields.get("first_frame", lambda value: value is not None, "")
        first_frame = fields.number("first_frame") if has_first else None
        unlabelled, axis = fields.number("unlabelled_id"), fields.axis("label_axis")
        kind = "classes"
        if "label_kind" in content:
            kind = fields.get("label_kind", _KINDS.__getitem__, '"classes" or "instances"')
        return cls(folder / volume, unlabelled, axis, first_frame, segments, slices, kind)


class _Fields:
    """An object in the JSON file at `path`, whose faults are reported with their keys."""

    def __init__(self, path: Path, content: Any, prefix: str = "") -> None:
        self._path, self._content, self._prefix = path, content, prefix

    def get(self, key: str, parse: Callable[[Any], Any], expected: str) -> Any:
        where, way_out = f'"{self._prefix}{key}"', "Correct it, or export the labels again."
        if not isinstance(self._content, dict) or key not in self._content:
            raise InputError(f"{self._path} lacks the key {where}. {way_out}")
        try:
            return parse(self._content[key])
        except (TypeError, ValueError, LookupError, OverflowError) as error:
            found = json.dumps(self._content[key], ensure_ascii=False)[:80]
            message = f"In {self._path}, {where} must be {expected}, not {found}. {way_out}"
            raise InputError(message) from error

    def number(self, key: str) -> int:
        return self.get(key, whole_number, "a whole number")

    def axis(self, key: str) -> int:
        return self.get(key, lambda value: range(3).index(whole_number(value)), "0, 1 or 2")

    def entries(self, key: str) -> list["_Fields"]:
        listed = self.get(key, list.copy, "a list")
        return [_Fields(self._path, each, f"{key}[{n}].") for n, each in enumerate(listed)]


def _parse_name(value: Any) -> str:
    if isinstance(value, list | dict):
        raise TypeError(value)
    return class_name(value)


def _parse_colour(value: Any) -> bytes | None:
    colour = bytes.fromhex(str.strip(value or "").removeprefix("#"))
    if len(colour) not in (0, 3, 4):
        raise ValueError(value)
    return colour[:3] or None
