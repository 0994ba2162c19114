"""`train` and `predict` in Python give what the commands write."""

import io
import sys

import numpy as np
import pytest
from scipy import ndimage

import blr_keras as blr
from blr_keras.pipeline import model_file
from blr_keras.runs.segment import predict, train
from tests import processes, scans, tiny

pytestmark = pytest.mark.usefixtures("tiny_recipes")
FIXTURES = processes.ROOT / "tests/fixtures"
QUICK = {"recipe": "quick", "steps": 3, "verbose": False}


@pytest.fixture(scope="module")
def released():
    return model_file.load(FIXTURES / "format_1")


@pytest.mark.slow
def test_train_gives_the_model_of_the_command_and_leaves_a_start_as_it_is(tmp_path, command):
    flags, (video, truth) = tiny.write_clip(tmp_path), tiny.clip()
    command("train", *flags, "--recipe=quick", "--steps=3", f"--output_dir={tmp_path / 'run'}")
    written = model_file.load(tmp_path / "run")
    model = train(video, {1: truth[1], 4: truth[4]}, **QUICK)
    np.testing.assert_equal(model.get_weights(), written.get_weights())
    assert model.pipeline.grid.intensities == written.pipeline.grid.intensities

    further = train(tmp_path / "input", str(tmp_path / "labels"), model, **QUICK | {"seed": 9})
    np.testing.assert_equal(model.get_weights(), written.get_weights())
    moved = np.abs(further.lift.kernel - model.lift.kernel).max()
    assert 0 < moved < 0.2 * np.abs(model.lift.kernel).max()


def test_predict_gives_what_the_command_writes_from_arrays_or_paths(tmp_path, command, released):
    flags, (video, truth) = tiny.write_clip(tmp_path, seed=5), tiny.clip(seed=5)
    model = FIXTURES / "format_1"
    command("predict", f"--model={model}", *flags, f"--output={tmp_path / 'out.tif'}")
    written = blr.read_volume(tmp_path / "out.tif")[..., 0]
    np.testing.assert_array_equal(written[[1, 4]], truth[[1, 4]])
    np.testing.assert_array_equal(predict(released, video, {1: truth[1], 4: truth[4]}), written)
    np.testing.assert_array_equal(predict(model, tmp_path / "input", tmp_path / "labels"), written)


@pytest.mark.slow
def test_a_folder_of_scans_trains_and_predict_regrids_as_the_command_does(tmp_path, command):
    scans.write_set(tmp_path, count=2)
    options = {"recipe": "volumes", "size": "10x6", "steps": 40, "rank": 2, "verbose": False}
    model, path = train(tmp_path / "images", tmp_path / "labels", **options), tmp_path / "scan.nii"
    model.save(tmp_path / "model.keras")
    scans.save(path, scans.scan(9, (2, 1, 1))[0], (2, 1, 1), "PIL")
    command("predict", f"--model={tmp_path}", f"--input={path}", f"--output={tmp_path / 'out.npy'}")
    written = np.load(tmp_path / "out.npy")
    assert len(np.unique(written)) > 1
    np.testing.assert_array_equal(predict(model, path, verbose=False), written)


@pytest.mark.slow
def test_min_size_removes_specks_and_says_so(released, capfd):
    def count_small(masks):
        parts = (ndimage.label(masks == id_, np.ones((3, 3, 3)))[0] for id_ in tiny.IDS[1:])
        return sum(np.sum(np.bincount(part.ravel())[1:] < 20) for part in parts)

    video = tiny.clip(shape=(2, 14, 18))[0]
    video[0, 9:12, 1:4] = video[0, 3, 3]
    volume = {"spacing": (1, 1, 1)}
    raw = predict(released, video, min_size=0, **volume)
    specks = count_small(raw)
    assert specks and "speck" not in capfd.readouterr().err
    assert not count_small(predict(released, video, min_size=20, **volume))
    assert f"removed {specks} speck" in capfd.readouterr().err


def test_a_notebook_gets_one_line_that_is_redrawn(released, monkeypatch):
    stream = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    monkeypatch.setattr(sys, "stderr", stream)
    predict(released, tiny.clip()[0])
    assert "Slice 1 of 6: predicting\r" in stream.getvalue() and "\x1b" not in stream.getvalue()
    assert stream.getvalue().endswith("Slice 6 of 6: predicting\n")


def test_bad_arguments_are_refused_before_any_work(tmp_path, released):
    video, truth = tiny.clip()
    scans.write_set(tmp_path, count=2)
    with pytest.raises(TypeError, match="'step'"):
        train(video, truth, step=3)
    for message, call in {
        "path of a folder": lambda: train(tmp_path / "images", truth),
        "several inputs": lambda: predict(released, tmp_path / "images"),
        "is for files": lambda: predict(released, video, max_frames=2),
        "trained Segmenter": lambda: predict(video, released),
        "does not exist": lambda: train(video, truth, tmp_path / "model.keras"),
        "min_size": lambda: predict(released, video, min_size=-1),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
