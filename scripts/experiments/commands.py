"""Running the commands of this checkout, or of another version's, and scoring what they write."""

import os
import statistics
import subprocess
import sys
from pathlib import Path

import numpy as np

import blr_keras as blr
from blr_keras.errors import InputError

_ROOT = Path(__file__).absolute().parents[2]


def run_command(checkout: Path | None, name: str, *flags: str) -> float:
    """Runs a command of a checkout, by default this one, and returns its processor seconds."""
    root, before = (checkout or _ROOT).absolute(), os.times()
    command = [sys.executable, str(root / "scripts" / f"{name}.py"), *flags]
    if subprocess.run(
        command, stdout=sys.stderr, env=os.environ | {"PYTHONPATH": str(root)}
    ).returncode:
        raise InputError(f"{name} has failed, as said above.")
    return sum(os.times()[2:4]) - sum(before[2:4])


def read(path: Path | str) -> np.ndarray:
    """Returns the first channel of a volume."""
    return blr.read_volume(path)[..., 0]


def measure_dice(found: np.ndarray, truth: np.ndarray) -> float:
    """Returns the mean Dice of the classes other than the background, over all slices."""
    pairs = ((found == id_, truth == id_) for id_ in np.unique(truth[truth > 0]))
    return statistics.fmean(2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in pairs)
