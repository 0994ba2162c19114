"""What the `dataset.json` of nnU-Net or of the Medical Segmentation Decathlon says of a folder."""

import dataclasses
import re
import unicodedata
from pathlib import Path
from typing import Any

from absl import logging

from blr_keras.data.labels.annotations import read_json


@dataclasses.dataclass(frozen=True)
class Description:
    """
    Attributes:
        names: Those of the classes, by id.
        unlabelled: The id of nnU-Net's `ignore` label.
        ct_channels: Those whose values are on an absolute scale.
    """

    names: dict[int, str] = dataclasses.field(default_factory=dict)
    unlabelled: int | None = None
    ct_channels: tuple[int, ...] = ()


def beside(folder: Path) -> Description:
    """That of the file in `folder` or next to it. Without one, it says nothing."""
    places = (place / "dataset.json" for place in (folder, folder.absolute().parent))
    if not (path := next(filter(Path.is_file, places), None)):
        return Description()
    content = read_json(path)
    names = {}
    for key, value in _table(content, "labels").items():
        if re.fullmatch(r"\d+(\.0)?", str(value)):  # A list of ids names a region, not a class.
            names[int(float(value))] = key
        elif key.isdecimal() and isinstance(value, str):
            names[int(key)] = value
    if not names:
        logging.warning("%s names no classes as nnU-Net does, so they go by their ids.", path)
    kinds = _table(content, "channel_names") or _table(content, "modality")
    return Description(
        names,
        next((id_ for id_, name in names.items() if name == "ignore"), None),
        tuple(int(k) for k, kind in kinds.items() if k.isdecimal() and _is_ct(kind)),
    )


def _is_ct(kind: Any) -> bool:
    return unicodedata.normalize("NFKC", str(kind)).strip(" .").upper() == "CT"


def _table(content: Any, key: str) -> dict[str, Any]:
    found = content.get(key) if isinstance(content, dict) else None
    return found if isinstance(found, dict) else {}
