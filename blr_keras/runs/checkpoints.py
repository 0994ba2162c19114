"""One file that holds all that a run needs to go on. Reading it needs no TensorFlow.

It is a NumPy `.npz`: the arrays `weights/N` and `optimizer/N` in Keras's order, and `state`, JSON.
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

FORMAT_VERSION = 1
START_AFRESH = "pass --overwrite to start afresh, or choose another --output_dir"


def differences(state: RunState, asked: Mapping[str, str]) -> list[str]:
    """The flags of `asked` that are not what this run was started with, in words."""
    before = state.asked
    return [
        f"the data of --{name} differs"
        if name in ("input", "labels", "init_from")
        else f"--{name} was {before.get(name) or 'not given'} and is {value or 'not given'}"
        for name, value in asked.items()
        if before.get(name, "") != value
    ]


def save(path: Path, checkpoint: Checkpoint) -> None:
    state = {"format_version": FORMAT_VERSION, **dataclasses.asdict(checkpoint.state)}
    arrays: dict[str, Any] = {"state": np.array(json.dumps(state))}
    for group in ("weights", "optimizer"):
        arrays |= {f"{group}/{i}": array for i, array in enumerate(getattr(checkpoint, group))}
    with atomic(path) as draft:
        np.savez(draft, **arrays)


def load(path: Path) -> Checkpoint:
    try:
        with path.open("rb") as file, np.load(file) as archive:
            arrays = dict(archive)
        state = json.loads(arrays["state"].item())
        version = state.pop("format_version")
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged ({error}). To go on, {START_AFRESH}.") from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} was saved in format {version} by a newer blr_keras; this one reads formats "
            f"up to {FORMAT_VERSION}. Upgrade blr_keras to go on with that run."
        )

    def group(name: str) -> list[np.ndarray]:
        count = sum(key.startswith(name) for key in arrays)
        return [arrays[f"{name}/{index}"] for index in range(count)]

    return Checkpoint(RunState(**state), group("weights"), group("optimizer"))
