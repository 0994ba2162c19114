"""Runs one contender in a fresh process, so that nothing else shows in its memory."""

import dataclasses
import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from blr_keras.errors import InputError
from scripts.experiments.metering.case import Case, Meter

FRAMEWORKS = {
    "reversible": "tensorflow",
    "xla": "tensorflow",  # Reversible, as stock `fit` runs it on one GPU.
    "stored": "tensorflow",
    "plain": "tensorflow",
    "recompute": "tensorflow",
    "torch": "torch",
    "memcnn": "torch",
}


@dataclasses.dataclass(frozen=True)
class Result:
    seconds: float  # The quickest step.
    peak_states: float
    gradient: list[float]  # A few random projections of each kernel's gradient.
    processor_seconds: float  # The least of any step, summed over its threads.


def measure(contender: str, case: Case, steps: int = 1, onednn: bool = True) -> Result:
    request = [contender, dataclasses.asdict(case), steps]
    return Result(**in_fresh_process(__name__, contender, request, onednn))


def in_fresh_process(module: str, name: str, request: list, onednn: bool = True) -> dict:
    """Runs a module that takes JSON as its argument, and prints JSON last."""
    done = subprocess.run(
        [sys.executable, "-m", module, json.dumps(request)],
        cwd=Path(__file__).absolute().parents[3],
        env={**os.environ, "TF_ENABLE_ONEDNN_OPTS": str(int(onednn))},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2] if done.returncode > 0 else "it was killed"
        raise InputError(f"{name} failed: {cause}. Leave it out, or take a smaller shape.")
    return json.loads(done.stdout.splitlines()[-1])


def _main(contender: str, fields: dict, steps: int) -> None:
    case, meter, rng = Case(**fields), Meter(), np.random.default_rng(0)
    module = importlib.import_module(f"scripts.experiments.metering.with_{FRAMEWORKS[contender]}")
    gradients, peak = module.run(contender, case, steps, meter)
    projections = [float(np.vdot(rng.normal(size=g.shape), g)) for g in gradients for _ in range(2)]
    states = peak / case.state_bytes
    result = Result(min(meter.seconds), states, projections, min(meter.processor_seconds))
    print(json.dumps(dataclasses.asdict(result)))


if __name__ == "__main__":
    _main(*json.loads(sys.argv[1]))
