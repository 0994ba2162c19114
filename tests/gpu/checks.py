"""What `python -m tests.gpu` runs besides the conformance suite. `make test` leaves it out."""

import json

import numpy as np
import tensorflow as tf

from blr_keras.models.step_cost import StepCost
from blr_keras.ops import graph
from blr_keras.training.loop.step_functions import OnReplicas
from scripts.experiments.metering import with_tensorflow
from scripts.experiments.metering.case import Case, Meter
from tests import tiny


def test_a_short_train_runs_under_xla_and_learns(command, tmp_path, monkeypatch):
    real, compiled = OnReplicas.__init__, []

    def fit(self, model, *arguments):
        compiled.append(model.jit_compile and graph.on_gpu())
        real(self, model, *arguments)

    monkeypatch.setattr(OnReplicas, "__init__", fit)
    flags = [*tiny.write_clip(tmp_path), f"--truth={tmp_path / 'truth.npy'}", "--size=10x14"]
    log = command("train", *flags, "--steps=100", f"--output_dir={tmp_path / 'run'}").err
    assert compiled and all(compiled)
    assert json.loads((tmp_path / "run" / "metrics.json").read_text())["j"] > 0.85
    assert "Warning" not in log


def test_the_memory_benchmark_finds_the_planned_peak_and_the_stored_gradient(capsys):
    is_real = bool(tf.config.get_visible_devices("GPU"))
    case = Case((72, 120, 224)) if is_real else Case((16, 32, 32), rank=2, coarsenings=1)
    # A fresh allocator hands out whole blocks of a few megabytes, many times this small state.
    # After one larger request, it has a block that it divides.
    tf.ones([64 * 2**20], tf.uint8).numpy()
    ours, peak = with_tensorflow.run("xla", case, 1, Meter())
    stored, _ = with_tensorflow.run("stored", case, 1, Meter())
    planned = StepCost(case.architecture, case.shape, "gpu").costs()["reversible"].expected_peak
    with capsys.disabled():
        states = (f"{size / case.state_bytes:.1f}" for size in (peak, planned))
        print("\nUnder XLA, a step's peak is {} states. The plan expects {}.".format(*states))
    for found, expected in zip(ours, stored, strict=True):
        assert np.linalg.norm(found - expected) < 2e-2 * np.linalg.norm(expected)
    assert 4 * case.state_bytes < peak < planned / 0.7  # `train` plans with that share.
