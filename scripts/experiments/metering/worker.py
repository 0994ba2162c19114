"""Runs one contender in a fresh process, so that nothing else shows in its memory."""

import dataclasses
import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

from blr_keras.errors import InputError
from scripts.experiments.metering.case import Case, Meter

CONTENDERS = {
    "reversible": "a Segmenter",
    "stored": "the same with stored activations",
    "checkpointed": "that with keras.remat on each block",
    "unet": "a U-Net with keras.remat on each stage",
    "plain_torch": "the paper's network in plain PyTorch",
}


@dataclasses.dataclass(frozen=True)
class Result:
    """What a contender took. Without any step, the peak is that of XLA's buffers.

    Attributes:
        seconds, processor_seconds: The time of each step. The first includes any tracing.
    """

    peak_bytes: int
    seconds: list[float]
    processor_seconds: list[float]
    on_gpu: bool = False


def measure(contender: str, case: Case, steps: int = 1, backend: str = "tensorflow") -> Result:
    """The process gets this one's variables, and no other but Keras's backend."""
    done = subprocess.run(
        [sys.executable, "-m", __name__, json.dumps([contender, dataclasses.asdict(case), steps])],
        cwd=Path(__file__).absolute().parents[3],
        env={**os.environ, "KERAS_BACKEND": backend},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2] if done.returncode > 0 else "it was killed"
        raise InputError(f"{contender} failed: {cause}. Leave it out, or take a smaller shape.")
    return Result(**json.loads(done.stdout.splitlines()[-1]))


def _main(contender: str, fields: dict, steps: int) -> None:
    case, meter = Case(**fields), Meter()
    name = "with_torch" if contender == "plain_torch" else "with_keras"
    module = importlib.import_module(f"scripts.experiments.metering.{name}")
    peak = (
        module.run(contender, case, steps, meter)
        if steps
        else module.count_buffers(contender, case)
    )
    result = Result(peak, meter.seconds, meter.processor_seconds, bool(module.find_gpu_meter()))
    print(json.dumps(dataclasses.asdict(result)))


if __name__ == "__main__":
    _main(*json.loads(sys.argv[1]))
