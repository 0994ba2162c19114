import json

import av
import keras
import nibabel
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

import blr_keras as blr
from blr_keras.data import synthetic
from tests import processes, tiny


def read(folder):
    return np.stack([Image.open(path) for path in sorted(folder.iterdir())])


def test_train_writes_everything_and_predict_export_and_its_flag_file_agree(tmp_path, command):
    run, truth = tmp_path / "run é", f"--truth={tmp_path / 'truth.npy'}"
    flags = [*tiny.write_clip(tmp_path), truth, "--steps=136", "--size=10x14", "--probabilities"]
    output = command("train", *flags, "--tensorboard", f"--output_dir={run}")
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["j"] > 0.85 and metrics["frames"] == 4 and f"J {metrics['j']:.3f}" in output.out
    assert (
        "left" in output.err and "learning the objects" in output.err and "Step" not in output.out
    )
    assert sorted(path.name for path in (run / "masks").iterdir())[0] == "frame 0.png"
    masks = read(run / "masks")
    assert masks.shape == (6, 14, 18) and set(np.unique(masks)) == set(tiny.IDS)
    np.testing.assert_array_equal(masks[[1, 4]], tiny.clip()[1][[1, 4]])
    low, high = metrics["expected_j_range"]
    assert 0.75 < low <= metrics["j"] and f"a J of {low:.2f} to {high:.2f}" in output.out
    assert (
        "--recipe=student" in output.err
        and "learning the objects" in output.err
        and "rank" not in output.err
    )
    assert Image.open(run / "report.png").width > 1000
    with av.open(str(run / "overlay.mp4")) as film:
        assert len(list(film.decode(video=0))) == 6
    records = tf.data.TFRecordDataset(str(next((run / "tensorboard").glob("events*"))))
    events = [tf.compat.v1.Event.FromString(record.numpy()) for record in records]
    assert sum(v.tag == "loss" for event in events for v in event.summary.value) == 136

    scoring = ["evaluate", f"--prediction={run / 'masks'}", truth, "--exclude_frames=1,4", "--json"]
    assert json.loads(command(*scoring).out)["f"] == metrics["f"]
    model = f"--model={run / 'model.keras'}"
    predicting = ["predict", model, flags[0], f"--output={tmp_path / 'again'}"]
    command(*predicting, flags[1])
    np.testing.assert_array_equal(read(tmp_path / "again"), masks)
    assert "--overwrite" in command(*predicting, status=1).err

    version = command("export", model, f"--export_dir={tmp_path / 'serving'}").out.strip()
    serve = tf.saved_model.load(version).signatures["serving_default"]
    served = serve(volume=tf.cast(tiny.clip()[0][None], tf.float32))
    command(*predicting, "--nofollow", "--overwrite", f"--probabilities={tmp_path / 'p.npy'}")
    np.testing.assert_array_equal(served["labels"][0], read(tmp_path / "again"))
    np.testing.assert_allclose(served["probabilities"][0], np.load(tmp_path / "p.npy"), atol=1e-4)
    expected = np.load(run / "probabilities.npy")

    repeat = ["train", f"--flagfile={run / 'train.flags'}"]
    assert "already holds results" in command(*repeat, status=1).err
    np.save(tmp_path / "truth.npy", tiny.clip()[1][::-1])  # Truth has no part in training.
    command(*repeat, "--overwrite")
    np.testing.assert_allclose(np.load(run / "probabilities.npy"), expected, atol=1e-6)
    assert json.loads((run / "metrics.json").read_text())["j"] < metrics["j"]

    further = ["train", *flags[:2], f"--init_from={run}", "--steps=1", "--learning_rate=1e-9"]
    output = command(*further, f"--output_dir={tmp_path / 'further'}")
    assert "most worth labelling next are frame" in output.out
    np.testing.assert_array_equal(read(tmp_path / "further" / "masks"), masks)


def test_a_scan_drawn_on_two_slices_comes_back_with_its_geometry(tmp_path, command):
    video, truth = (np.moveaxis(array, 0, 1) for array in tiny.clip())
    drawn = truth * np.isin(np.arange(6), [1, 4])[:, None].astype(np.uint8)
    affine = np.diag([-1.0, 3.0, 1.0, 1.0])
    for name, array in {"scan": video @ np.float32([9, 0, -9]), "drawn": drawn}.items():
        nibabel.save(nibabel.Nifti1Image(array, affine), tmp_path / f"{name}.nii.gz")
    flags = [f"--input={tmp_path / 'scan.nii.gz'}", f"--labels={tmp_path / 'drawn.nii.gz'}"]
    output = command("train", *flags, "--sparse_labels", "--steps=100", f"--output_dir={tmp_path}")
    assert "of axis 1" in output.out
    masks = nibabel.load(tmp_path / "masks" / "scan.nii.gz")
    np.testing.assert_array_equal(masks.affine, affine)
    assert np.mean(masks.get_fdata() == truth) > 0.9
    again = f"--output={tmp_path / 'again.nii'}"
    command("predict", f"--model={tmp_path}", *flags, "--sparse_labels", again)
    np.testing.assert_array_equal(nibabel.load(tmp_path / "again.nii").dataobj, masks.dataobj)


def test_scribbles_on_two_axes_come_back_as_drawn(tmp_path, command):
    video, truth = tiny.clip()
    drawn = np.full_like(truth, 255)
    drawn[1, ::2], drawn[:, :, 7] = truth[1, ::2], truth[:, :, 7]
    np.save(tmp_path / "video.npy", video)
    np.save(tmp_path / "drawn.npy", drawn)
    flags = [f"--input={tmp_path / 'video.npy'}", f"--labels={tmp_path / 'drawn.npy'}"]
    flags += ["--label_axis=0", "--size=10x14", "--steps=100", f"--output_dir={tmp_path / 'run'}"]
    assert "expect a J" not in command("train", *flags).out  # No whole slice can be left out.
    masks = np.load(tmp_path / "run" / "masks" / "video.npy")
    np.testing.assert_array_equal(masks[drawn < 255], drawn[drawn < 255])
    assert np.mean(masks == truth) > 0.85


def test_minutes_become_steps_that_the_flag_file_repeats(tmp_path, command):
    flags = [*tiny.write_clip(tmp_path), "--size=10x14", f"--output_dir={tmp_path / 'run'}"]
    assert "above 0" in command("train", *flags, "--minutes=0", status=1).err
    assert "too short" in command("train", *flags, "--minutes=0.001").err
    text = (tmp_path / "run" / "train.flags").read_text()
    assert "--steps=50" in text and "--minutes" not in text


@pytest.mark.slow
def test_clips_of_differing_sizes_train_one_model_in_mixed_precision(tmp_path, command):
    flags = []
    for name, shape in {"a": (6, 14, 18), "b": (5, 17, 22)}.items():
        flags += tiny.write_clip(tmp_path / name, shape=shape)
        flags.append(f"--truth={tmp_path / name / 'truth.npy'}")
    run = tmp_path / "run"
    command("train", *flags, "--steps=100", "--precision=mixed_float16", f"--output_dir={run}")
    assert read(run / "by_input" / "2-input" / "masks").shape == (5, 17, 22)
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["j"] == pytest.approx(np.mean([m["j"] for m in metrics["inputs"].values()]))
    assert metrics["j"] > 0.85
    assert isinstance(keras.saving.load_model(run / "model.keras"), blr.Segmenter)


@pytest.mark.parametrize("block", ["full", "lean7"])
@pytest.mark.slow
def test_another_block_trains_and_its_model_predicts(block, tmp_path, command):
    flags = [*tiny.write_clip(tmp_path), f"--block={block}", f"--output_dir={tmp_path / 'run'}"]
    assert "cannot change its rank" in command("train", *flags, "--rank=2,4", status=1).err
    command("train", *flags, "--steps=100")
    command("predict", f"--model={tmp_path / 'run'}", flags[0], f"--output={tmp_path / 'again'}")
    assert np.mean(read(tmp_path / "again") == tiny.clip()[1]) > 0.9
    further = [
        *flags[:2],
        f"--init_from={tmp_path / 'run'}",
        f"--output_dir={tmp_path / 'further'}",
    ]
    assert f"Pass --block={block}" in command("train", *further, status=1).err


def test_divergence_stops_the_run_with_its_cause(tmp_path, command):
    flags = [*tiny.write_clip(tmp_path), "--recipe=paper", f"--output_dir={tmp_path / 'run'}"]
    command("train", *flags, "--steps=1")
    errors = command(
        "train", *flags, "--learning_rate=30", "--steps=2", "--overwrite", status=1
    ).err
    assert "no longer reconstruct" in errors.splitlines()[-1] and "Traceback" not in errors
    errors = command("train", *flags, "--learning_rate=1e12", "--overwrite", status=1).err
    assert "unstable" in errors.splitlines()[-1] and "lower --learning_rate" in errors
    assert (tmp_path / "run" / "model.keras").exists()  # A failed run costs no earlier result.


@pytest.mark.slow
def test_the_demo_runs_the_real_recipe_from_a_checkout_without_noise(tmp_path):
    script = processes.ROOT / "scripts" / "demo.py"
    output, errors = processes.python(script, "--steps=100", cwd=tmp_path, env={"PYTHONPATH": ""})
    assert "synthetic" in output and " J 0." in output
    metrics = json.loads((tmp_path / "runs/demo-1/metrics.json").read_text())
    low, high = metrics["expected_j_range"]
    assert max(low, 0.75) < metrics["j"] < high
    ours = ("The demo", "Running on", "Using", "Working on", "Step ", "Predicting")
    summary = ("Input ", "Classes", "  ")
    assert [line for line in errors.splitlines() if not line.startswith(ours + summary)] == []


def test_colour_alone_cannot_solve_the_demo():
    frames, masks = synthetic.draw()
    colours = np.ravel_multi_index(np.moveaxis(frames // 32, -1, 0), (8, 8, 8))
    inside, everywhere = (np.bincount(c.ravel(), minlength=512) for c in (colours[masks], colours))
    order = np.argsort(-inside / np.maximum(everywhere, 1))
    hits, chosen = np.cumsum(inside[order]), np.cumsum(everywhere[order])
    assert np.max(hits / (chosen + masks.sum() - hits)) < 0.25
