"""What the `dataset.json` of nnU-Net or of the Medical Segmentation Decathlon says of a folder."""

import dataclasses
import json
from pathlib import Path
from typing import Any

from absl import logging

from blr_keras.errors import reading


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
    with reading(path):
        content = json.loads(path.read_bytes())
    names = {}
    for key, value in _table(content, "labels").items():
        if str(value).isdecimal():  # A list of ids names a region, which is no class.
            names[int(value)] = key
        elif key.isdecimal() and isinstance(value, str):
            names[int(key)] = value
    if not names:
        logging.warning("%s names no classes as nnU-Net does, so they go by their ids.", path)
    kinds = _table(content, "channel_names") or _table(content, "modality")
    return Description(
        names,
        next((id_ for id_, name in names.items() if name == "ignore"), None),
        tuple(int(k) for k, kind in kinds.items() if k.isdecimal() and str(kind).upper() == "CT"),
    )


def _table(content: Any, key: str) -> dict[str, Any]:
    found = content.get(key) if isinstance(content, dict) else None
    return found if isinstance(found, dict) else {}
