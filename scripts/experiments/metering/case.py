"""The network, weights and data that every contender gets, and the meter that they all use."""

import dataclasses
import math
import time
from pathlib import Path

import numpy as np

from blr_keras.models.architecture import PAPER_WIDTH, Architecture, u_shape

STEP_SIZE = 0.2


@dataclasses.dataclass(frozen=True)
class Case:
    """The paper's network, made `repeats` times as deep and with `coarsenings` levels below 0."""

    shape: tuple[int, ...]
    rank: int = 8
    repeats: int = 1
    coarsenings: int = 3
    width: int = PAPER_WIDTH

    @property
    def architecture(self) -> Architecture:
        counts = [3] + [4] * (2 * self.coarsenings)
        levels = u_shape(*(count * self.repeats for count in counts))
        return Architecture(rank=self.rank, max_rank=self.rank, levels=levels, width=self.width)

    @property
    def voxels(self) -> int:
        return math.prod(self.shape)

    @property
    def state_bytes(self) -> int:
        return self.voxels * self.width * 4

    def kernels(self) -> list[np.ndarray]:
        """K for each step, `(3, 3, 3, channels, rank)`, with rows of unit norm."""
        rng, design = np.random.default_rng(0), self.architecture
        shapes = [(3, 3, 3, self.width * 8**i, design.block_ranks(i)[0]) for i in design.levels]
        return [rng.standard_normal(s, np.float32) / math.sqrt(math.prod(s[:-1])) for s in shapes]

    def data(self) -> tuple[np.ndarray, np.ndarray]:
        """An input state, and a target for the first channel of the last state."""
        rng = np.random.default_rng(1)
        x = rng.standard_normal((1, *self.shape, self.width), np.float32)
        return x, rng.standard_normal((1, *self.shape, 1), np.float32)


class Meter:
    """Step times, and the peak of resident memory from `reset` or else the first step (Linux)."""

    def __init__(self) -> None:
        self.seconds: list[float] = []
        self.processor_seconds: list[float] = []
        self._baseline = 0
        self._started = 0.0, 0.0

    def reset(self) -> None:
        self._baseline = _status_bytes("VmRSS")
        Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.

    def start_step(self) -> None:
        if not self._baseline:
            self.reset()
        self._started = time.perf_counter(), time.process_time()

    def end_step(self) -> None:
        self.seconds.append(time.perf_counter() - self._started[0])
        self.processor_seconds.append(time.process_time() - self._started[1])

    def peak_bytes(self) -> int:
        return _status_bytes("VmHWM") - self._baseline


def _status_bytes(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field))
