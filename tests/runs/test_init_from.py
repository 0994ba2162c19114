"""Continuing from a model, on a new file with hardly any labels."""

import json

import numpy as np
import pytest
from scipy import ndimage

from tests import processes


def write_scan(folder, seed, labelled):
    """A cone among brighter blobs, whose tip on the last slice is a few pixels."""
    rng = np.random.default_rng(seed)
    depth, rows, columns = np.indices((8, 48, 48))
    truth = np.uint8(np.hypot(rows - 22 - seed, columns - 25) < np.minimum(13, 30 - 4 * depth))
    blobs = ndimage.gaussian_filter(rng.normal(size=truth.shape), (0, 3, 3)) > 0.1
    image = np.where(truth, 1 - 1.5 * (depth == 7), 2 * blobs) + rng.normal(0, 0.15, truth.shape)
    np.save(folder / f"{seed}.npy", image)
    np.save(folder / f"truth {seed}.npy", truth)
    labels = np.where(np.isin(depth, labelled), truth, 255)
    np.save(folder / f"labels {seed}.npy", labels)
    return [f"--input={folder / f'{seed}.npy'}", f"--labels={folder / f'labels {seed}.npy'}"]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """The folder and the flags of a run on three slices of the first scan."""
    folder = tmp_path_factory.mktemp("first")
    flags = write_scan(folder, 0, [0, 2, 4])
    processes.python("-m", "tests.tiny", "train", *flags, "--steps=200", f"--output_dir={folder}")
    return folder, flags


@pytest.mark.slow
def test_one_slice_with_the_tip_of_an_object_does_not_destroy_the_model(first, tmp_path, command):
    flags = write_scan(tmp_path, 1, [7])

    def score(model):
        masks = tmp_path / f"by {model.name}.npy"
        command("predict", f"--model={model}", flags[0], f"--output={masks}")
        scoring = [f"--prediction={masks}", f"--truth={tmp_path / 'truth 1.npy'}", "--json"]
        return json.loads(command("evaluate", *scoring).out)["dice"]

    further = [f"--init_from={first[0]}", "--steps=200", f"--output_dir={tmp_path / 'further'}"]
    assert "Give its --input and --labels again" in command("train", *flags, *further, status=1).err
    output = command("train", *flags, *further, "--fine_tune")
    assert score(tmp_path / "further") > score(first[0]) - 0.05 > 0.85
    assert "expect a J" not in output.out  # The first run's figure says nothing of this one.


@pytest.mark.slow
def test_a_run_that_keeps_the_old_labels_is_not_told_to(first, tmp_path, command):
    flags = [*first[1], *write_scan(tmp_path, 1, [7]), f"--init_from={first[0]}", "--steps=2"]
    assert "labels again" not in command("train", *flags, f"--output_dir={tmp_path}").err


@pytest.mark.slow
def test_an_untrained_network_is_not_expected_to_do_well(tmp_path, command):
    rng = np.random.default_rng(0)
    truth = np.uint8(ndimage.gaussian_filter(rng.normal(size=(6, 40, 40)), (0, 2, 2)) > 0.2)
    np.save(tmp_path / "truth.npy", truth)
    np.save(tmp_path / "image.npy", rng.normal(size=truth.shape) + truth)
    flags = [f"--{name}={tmp_path / 'truth.npy'}" for name in ("labels", "truth")]
    flags += [f"--input={tmp_path / 'image.npy'}", "--label_frames=0,2,4", "--steps=6"]
    command("train", *flags, "--learning_rate=1e-9", f"--output_dir={tmp_path / 'run'}")
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    low, high = metrics["expected_j_range"]
    assert low <= metrics["j"] <= high < 0.4
