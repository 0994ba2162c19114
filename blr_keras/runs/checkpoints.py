"""One file that holds all that a run needs to go on. Reading it needs no TensorFlow.

It is a NumPy `.npz`: the arrays `weights/N` and `optimizer/N` in Keras's order, and `state`, JSON.
Those of the fine network have the same names after `fine/`.
"""

import dataclasses
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.errors import InputError
from blr_keras.files import atomic
from blr_keras.training.loop.state import Checkpoint, RunState

FORMAT_VERSION = 2
START_AFRESH = "pass --overwrite to start afresh, or choose another --output_dir"


def differences(state: RunState, asked: Mapping[str, str]) -> list[str]:
    """The flags of `asked` that are not what this run was started with, in words."""
    before = state.asked
    if asked.get("recipe") == "auto":  # It goes on with whichever the run has.
        asked = {**asked, "recipe": before["recipe"]}
    return [
        f"the data of --{name} differs"
        if name in ("input", "labels", "init_from")
        else f"--{name} was {before.get(name) or 'not given'} and is {value or 'not given'}"
        for name, value in asked.items()
        if before.get(name, "") != value
    ]


def save(path: Path, checkpoint: Checkpoint) -> None:
    with atomic(path) as draft:
        np.savez(draft, **_arrays(checkpoint))


def load(path: Path) -> Checkpoint:
    try:
        with path.open("rb") as file, np.load(file) as archive:
            arrays = dict(archive)
        version = json.loads(arrays["state"].item())["format_version"]
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged ({error}). To go on, {START_AFRESH}.") from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} was saved in format {version} by a newer blr_keras; this one reads formats "
            f"up to {FORMAT_VERSION}. Upgrade blr_keras to go on with that run."
        )
    return _from_arrays(arrays)


def _arrays(checkpoint: Checkpoint) -> dict[str, Any]:
    state = {"format_version": FORMAT_VERSION, **dataclasses.asdict(checkpoint.state)}
    arrays = {"state": np.array(json.dumps(state))}
    for group in ("weights", "optimizer"):
        arrays |= {f"{group}/{i}": array for i, array in enumerate(getattr(checkpoint, group))}
    if checkpoint.fine:
        arrays |= {f"fine/{name}": array for name, array in _arrays(checkpoint.fine).items()}
    return arrays


def _from_arrays(arrays: Mapping[str, np.ndarray], prefix: str = "") -> Checkpoint:
    def group(name: str) -> list[np.ndarray]:
        count = sum(key.startswith(prefix + name) for key in arrays)
        return [arrays[f"{prefix}{name}/{index}"] for index in range(count)]

    state = json.loads(arrays[f"{prefix}state"].item())
    del state["format_version"]
    fine = _from_arrays(arrays, "fine/") if f"{prefix}fine/state" in arrays else None
    return Checkpoint(RunState(**state), group("weights"), group("optimizer"), fine)
