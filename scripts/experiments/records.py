"""Keeping finished work, so that a long script can go on where it stopped."""

import json
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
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


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """For work whose memory is measured."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(function, *arguments).result()
