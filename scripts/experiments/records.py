"""Keeping finished work, so that a long script can go on where it stopped."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from absl import logging

from blr_keras import files


def once(folder: Path, name: str, work: Callable[[], Any]) -> Any:
    """What `work` returns, from a JSON file of this name if an earlier run left one."""
    path = folder / f"{name}.json"
    if not path.exists():
        logging.info("Running %s.", name)
        files.write_text(path, json.dumps(work()))
    return json.loads(path.read_text())
