"""Reads the `dataset.json` of nnU-Net or of the Medical Segmentation Decathlon."""

import dataclasses
import re
import unicodedata
from pathlib import Path
from typing import Any

from absl import logging

from blr_keras.data.labels.exports.json_fields import class_name
from blr_keras.errors import InputError
from blr_keras.files import read_json

_ID = re.compile(r"(\d{1,10})(\.0)?")


@dataclasses.dataclass(frozen=True)
class Description:
    """What a `dataset.json` says about a folder of cases.

    Attributes:
        names: The names of the classes, by id.
        unlabelled: The id of nnU-Net's `ignore` label.
        ct_channels: The channels whose values are on an absolute scale.
    """

    names: dict[int, str] = dataclasses.field(default_factory=dict)
    unlabelled: int | None = None
    ct_channels: tuple[int, ...] = ()


def beside(folder: Path) -> Description:
    """Reads the file in `folder` or in its parent. Without one, the description is empty."""
    places = (place / "dataset.json" for place in (folder, folder.absolute().parent))
    if not (path := next(filter(Path.is_file, places), None)):
        return Description()
    content = read_json(path)
    names, faulty = {}, []
    for key, value in _table(content, "labels").items():
        if (id_ := _as_id(value)) is not None:  # nnU-Net maps names to ids.
            names[id_] = class_name(key)
        elif (id_ := _as_id(key)) is not None and isinstance(value, str):  # The Decathlon inverts.
            names[id_] = class_name(value)
        elif not isinstance(value, list):
            faulty.append(key)
    if names and faulty:
        raise InputError(
            f'In {path}, the label "{faulty[0][:40]}" has no whole number as its id. Add one.'
        )
    if not names:
        logging.warning("%s names no classes as nnU-Net does, so they go by their ids.", path)
    kinds = _table(content, "channel_names") or _table(content, "modality")
    ct_channels = (_as_id(channel) for channel, kind in kinds.items() if _is_ct(kind))
    return Description(
        names,
        next((id_ for id_, name in names.items() if name == "ignore"), None),
        tuple(channel for channel in ct_channels if channel is not None),
    )


def _as_id(value: Any) -> int | None:
    """Takes 3, 3.0 and "3". A list of ids names a region, not a class, and gives None."""
    match = _ID.fullmatch(str(value)) if isinstance(value, int | float | str) else None
    return int(match[1]) if match else None


def _is_ct(kind: Any) -> bool:
    return isinstance(kind, str) and unicodedata.normalize("NFKC", kind).strip(" .").upper() == "CT"


def _table(content: Any, key: str) -> dict[str, Any]:
    found = content.get(key) if isinstance(content, dict) else None
    return found if isinstance(found, dict) else {}
