"""What `python -m tests.gpu` measures on each backend. Without a GPU, the sizes are tiny."""

import bisect
from dataclasses import replace

import keras
import numpy as np
import pytest

import blr_keras as blr
from blr_keras.errors import InputError
from scripts.experiments import benchmark
from scripts.experiments.metering import with_keras, worker
from scripts.experiments.metering.case import Case
from tests import frameworks, tiny

ON_GPU = bool(with_keras.find_gpu_meter())
PAPER = Case((72, 240, 424)) if ON_GPU else Case((8, 16, 16), rank=2, coarsenings=0)
CARD_BYTES = 12e9  # The paper's.


@pytest.fixture(autouse=True)
def benchmarks_compile_as_for_a_user(monkeypatch):
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS", raising=False)


@pytest.fixture
def say(capsys):
    def say(text):
        with capsys.disabled():
            print(f"\n{text}", end="")

    return say


@pytest.mark.parametrize(
    ("policy", "state_dtype"),
    [("float32", "float32"), ("mixed_float16", "float32"), ("mixed_float16", "float16")],
)
def test_the_input_reconstructs_with_tensor_float_32_and_in_mixed_precision(
    policy, state_dtype, say
):
    case = replace(PAPER, shape=(32, 128, 256)) if ON_GPU else PAPER
    model = blr.Segmenter(levels=case.architecture.levels, dtype=policy, state_dtype=state_dtype)
    model.compile("adam", blr.DiceCrossEntropy(255))
    error = max(model.fit(*case.data(), epochs=3, verbose=0).history["reconstruction_error"])
    say(f"{frameworks.BACKEND}, {policy}, {state_dtype} states: reconstruction error {error:.1e}")
    assert 0 < error < model.stack.gauge.tolerance / 2


def test_the_papers_step_beside_the_alternatives(say):
    half = replace(PAPER, state_dtype="float16")
    rows = [("reversible", replace(case, repeats=n)) for case in (PAPER, half) for n in (1, 3)]
    rows += [("stored", PAPER), ("checkpointed", PAPER), ("unet", replace(PAPER, width=16))]
    rows += [("plain_torch", PAPER)] * (frameworks.BACKEND == "torch")
    say(benchmark.HEADING)
    for name, case in rows if ON_GPU else rows[2:3]:
        try:
            result = worker.measure(name, case, 3, frameworks.BACKEND)
        except InputError as error:  # A small card has no room for the others.
            assert name != "reversible", error
            say(str(error))
            continue
        say(benchmark.format_row(name, case, result))
        assert len(result.seconds) == 3 and result.peak_bytes > 0
        if ON_GPU and name == "reversible":  # `train` plans with that share of a card.
            assert result.peak_bytes < case.plan("gpu").step_peak_bytes / 0.7


def test_the_largest_cube_that_trains_in_the_papers_card(say):
    """The plan's side is tried first, and then a tenth less each time."""

    def cube(side):
        return replace(PAPER, shape=(side,) * 3, bands=1, state_dtype="float16")

    sides = range(8, 2048 if ON_GPU else 16, 8)
    fitting = bisect.bisect(sides, CARD_BYTES, key=lambda n: cube(n).plan("gpu").step_peak_bytes)
    side, peak = sides[fitting - 1], np.inf
    while side:
        try:
            peak = worker.measure("reversible", cube(side), 1, frameworks.BACKEND).peak_bytes
        except InputError as error:
            say(f"{side}³: {error}")
        if peak <= CARD_BYTES:
            break
        side = int(0.9 * side) // 8 * 8
    say(f"With float16 states, {side}³ trains in {peak / 1e9:.1f} GB.")
    assert side > sides[fitting - 1] / 2


def test_a_short_training_on_a_generated_clip_finds_its_object(say):
    video, truth = tiny.clip((8, 16, 24))
    labels = np.full(truth.shape, 255, np.uint8)
    labels[[1, 4]] = truth[[1, 4]] > 0
    model = blr.Segmenter(2, 4, levels=[1, 0], axes=(1, 2), kernel_size=(1, 3, 3))
    model.compile(keras.optimizers.Adam(0.02), blr.DiceCrossEntropy(255))
    model.fit(np.repeat(video[None], 80, 0), np.repeat(labels[None], 80, 0), 1, verbose=0)
    found, objects = model.predict(video[None], verbose=0)[0].argmax(-1) > 0, truth > 0
    j = (found & objects).sum() / (found | objects).sum()
    say(f"J on the generated clip: {j:.3f}")
    assert j > 0.85
