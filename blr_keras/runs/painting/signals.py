"""The files through which a run of `train` tells a viewer how far it has come."""

import dataclasses
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from blr_keras import files
from blr_keras.data.formats.source import write_npy

VARIABLE = "BLR_KERAS_SIGNALS"  # If `train` finds a folder named there, it writes these into it.


@dataclasses.dataclass(frozen=True)
class Signal:
    """
    Attributes:
        stage: What the run is doing, in words.
        ends_at: When it expects to end, by `time.time`.
        masks: The name of the latest masks.
        doubts: With the last masks, each slice's uncertainty.
    """

    stage: str = "Starting"
    ends_at: float | None = None
    masks: str | None = None
    doubts: Sequence[float] = ()


@dataclasses.dataclass(frozen=True)
class Signals:
    folder: Path

    def send(self, signal: Signal) -> None:
        files.write_text(self.folder / "signal.json", json.dumps(dataclasses.asdict(signal)))

    def latest(self) -> Signal:
        path = self.folder / "signal.json"
        return Signal(**json.loads(path.read_text())) if path.exists() else Signal()

    def send_masks(self, name: str, slices: Iterable[np.ndarray], shape: Sequence[int]) -> None:
        """Class indices, along the labels' axis."""
        with files.atomic(self.folder / f"{name}.npy") as draft:
            write_npy(draft, slices, shape, np.dtype(np.uint16))

    def masks(self, name: str) -> np.ndarray:
        return np.load(self.folder / f"{name}.npy", mmap_mode="r")


def asked_for() -> Signals | None:
    return Signals(Path(os.environ[VARIABLE])) if VARIABLE in os.environ else None
