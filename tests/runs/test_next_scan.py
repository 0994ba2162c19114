"""One model, on the same phantom stored in other ways, and handed on to other programs."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import keras
import nibabel
import numpy as np
import pytest
import tensorflow as tf
from scipy import ndimage

import blr_keras as blr
from tests import processes, scans, tiny
from tests.pipeline.test_regrid import ORIENTATIONS

sitk = pytest.importorskip("SimpleITK")
pytestmark = pytest.mark.slow

SPACING = np.array([1.5, 1.5, 3])
FIXTURES = Path(__file__).parents[1] / "fixtures"


def phantom(spacing=SPACING):
    """Two like rods along RAS. Id 2 has a dark bar on its right, and id 5 on its left."""
    shape = np.round(np.array([96, 72, 24]) / spacing).astype(int)
    x, y, _ = (np.indices(shape) + 0.5) * spacing[:, None, None, None]
    ids = np.uint8(2 * (np.hypot(x - 27, y - 33) < 10) + 5 * (np.hypot(x - 69, y - 39) < 10))
    bars = (abs(abs(x - 48) - 7.5) < 3) & (abs(y - 36) < 15)
    values = ndimage.gaussian_filter(100.0 + 100 * (ids > 0) - 70 * bars, 0.8 / spacing)
    return np.round(values + np.random.default_rng(0).normal(0, 5, shape)), ids


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("phantom")
    for name, volume in zip(("image", "labels"), phantom(), strict=True):
        scans.save(folder / f"{name}.nii", volume, SPACING)
    flags = ["--input=image.nii", "--labels=labels.nii", "--label_axis=2", "--label_frames=1,4,6"]
    flags += ["--recipe=quick", "--size=48x36", "--steps=200", "--output_dir=."]
    script = "import sys; from blr_keras.cli.main import main; sys.exit(main())"
    processes.python("-c", script, "train", *flags, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def model(run):
    return keras.saving.load_model(run / "model.keras")


def store(folder, values, spacing, rng):
    """Writes RAS values in a random orientation, format and unit, and returns the way back."""
    axes, suffix = rng.choice(ORIENTATIONS), rng.choice([".nii.gz", ".nrrd", ".mha"])
    unit, factor = [("mm", 1), ("micron", 1e3), ("meter", 1e-3)][rng.integers(3)]
    scans.save(folder / "scan.nii.gz", values, spacing * factor, axes)
    image = nibabel.load(folder / "scan.nii.gz")
    image.header.set_xyzt_units(unit)
    nibabel.save(image, folder / "stated.nii.gz")
    if suffix != ".nii.gz":
        sitk.WriteImage(sitk.ReadImage(folder / "stated.nii.gz"), folder / f"stated{suffix}")
    codes = map(nibabel.orientations.axcodes2ornt, (axes, "RAS"))
    back = nibabel.orientations.ornt_transform(*codes)
    return folder / f"stated{suffix}", lambda x: nibabel.orientations.apply_orientation(x, back)


@pytest.mark.parametrize("seed", range(12))
def test_the_masks_agree_in_space_however_the_scan_is_stored(run, model, tmp_path, seed):
    rng, (values, ids) = np.random.default_rng(seed), phantom()
    expected = scans.load(next((run / "masks").glob("*.nii")))
    assert scans.dice(expected, ids) > 0.95
    spacing, least = SPACING, 0.97
    if seed % 3 == 2:
        zoom = rng.choice([0.75, 1.5, 2], 3)
        spacing, least = SPACING / zoom, 0.9
        values, expected = (
            ndimage.zoom(x, zoom, order=order, mode="nearest", grid_mode=True)
            for x, order in ((values, 1), (expected, 0))
        )
    crop = tuple(slice(rng.integers(n // 8), n - rng.integers(n // 8)) for n in values.shape[:2])
    kinds = [(np.uint8, 1, 0), (np.uint16, 200, 500), (np.int16, 7, -900), (np.float32, 1e-3, 2)]
    dtype, gain, offset = kinds[seed % 4]
    path, to_ras = store(tmp_path, (gain * values[crop] + offset).astype(dtype), spacing, rng)
    assert scans.dice(to_ras(blr.predict(model, path, verbose=False)), expected[crop]) > least


def test_labels_of_a_turned_scan_are_propagated_and_kept(model, tmp_path):
    values, ids = phantom(np.array([1, 2, 3]))
    drawn = np.where(np.arange(8) == 1, ids, np.uint8(255))
    for name, volume in (("image", values), ("labels", drawn)):
        scans.save(tmp_path / f"{name}.nii", volume, (1, 2, 3), "IPL")
    masks = blr.predict(model, tmp_path / "image.nii", tmp_path / "labels.nii", verbose=False)
    masks = np.flip(masks).transpose()
    np.testing.assert_array_equal(masks[..., 1], ids[..., 1])
    assert scans.dice(masks, ids) > 0.9


@pytest.mark.parametrize("continues", [False, True])
def test_inputs_of_other_geometry_train_together(run, tmp_path, continues):
    values, ids = phantom(np.array([1, 1, 3]))
    drawn = np.where(np.isin(np.arange(8), [1, 6]), ids, np.uint8(255))
    scans.save(tmp_path / "turned.nii", 30 * values, (1, 1, 3), "SPL")
    scans.save(tmp_path / "drawn.nii", drawn, (1, 1, 3), "SPL")
    first = np.where(np.isin(np.arange(8), [1, 4, 6]), phantom()[1], np.uint8(255))
    scans.save(tmp_path / "first.nii", first, SPACING)
    flags = [f"--input={run / 'image.nii'}", f"--labels={tmp_path / 'first.nii'}"]
    flags += [f"--input={tmp_path / 'turned.nii'}", f"--labels={tmp_path / 'drawn.nii'}"]
    flags += ["--steps=20", f"--init_from={run}"] if continues else ["--steps=250", "--size=48x36"]
    script = "import sys; from blr_keras.cli.main import main; sys.exit(main())"
    processes.python("-c", script, "train", *flags, "--recipe=quick", f"--output_dir={tmp_path}")
    masks = blr.predict(tmp_path, tmp_path / "turned.nii", follow=False, verbose=False)
    assert scans.dice(np.flip(masks, (1, 2)).transpose(), ids) > 0.9


def test_a_batch_ends_by_naming_unfamiliar_inputs_and_refuses_a_far_spacing(run, tmp_path, command):
    values = phantom()[0]
    noise = np.random.default_rng(1).normal(0, 60, values.shape)
    scans.save(tmp_path / "in/like.nii", values, SPACING)
    scans.save(tmp_path / "in/noisy.nii", values + noise, SPACING)
    flags = ["predict", f"--model={run}", f"--output={tmp_path / 'out'}"]
    last = command(*flags, f"--input={tmp_path / 'in'}").out.splitlines()[-1]
    assert last.endswith("check their masks: noisy")
    scans.save(tmp_path / "far.nii", values, SPACING / 10)
    flags.append(f"--input={tmp_path / 'far.nii'}")
    assert "--spacing" in command(*flags, status=1).err
    command(*flags, "--spacing=1.5,1.5,3")
    assert scans.dice(scans.load(tmp_path / "out/far.nii"), phantom()[1]) > 0.95


def test_an_earlier_model_says_to_train_again(tmp_path, command):
    flags = [f"--model={FIXTURES / 'format_3'}", tiny.write_clip(tmp_path)[0]]
    assert "Train it again" in command("predict", *flags, f"--output={tmp_path / 'out'}").err


def test_an_export_states_what_it_expects_and_takes_a_crop(run, tmp_path, command):
    output = command("export", f"--model={run}", f"--export_dir={tmp_path}")
    assert "orientation RAS; a spacing of 1.5 x 1.5 x any mm" in output.err
    served = tf.saved_model.load(str(tmp_path / "1"))
    stated = served.signatures["expected_input"]()
    assert (stated["orientation"], stated["unit"]) == ("RAS", "mm")
    np.testing.assert_array_equal(stated["spacing"], [1.5, 1.5, np.nan])
    values, ids = (x[6:, 5:-4] for x in phantom())
    assert scans.dice(served.serve(np.float32(values[None, ..., None]))["labels"][0], ids) > 0.95


def test_a_model_that_resizes_runs_in_onnx_runtime(model, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    earlier = keras.saving.load_model(FIXTURES / "format_3/model.keras")
    for each, volume in ((model, 3 * phantom()[0][..., None]), (earlier, tiny.clip()[0])):
        each.export(tmp_path / "model.onnx", "onnx", verbose=False)
        session = runtime.InferenceSession(tmp_path / "model.onnx")
        for x in (np.float32(volume[None]), np.float32([volume[2:, 3:, :5]] * 2)):
            np.testing.assert_allclose(session.run(None, {"volume": x})[0], each(x), atol=2e-3)


@pytest.mark.parametrize("kind", ["grey scan", "colour clip"])
def test_a_bioimageio_package_passes_its_own_test(run, tmp_path, command, kind):
    pytest.importorskip("bioimageio.core")
    flags = ["export", "--format=bioimageio", f"--export_dir={tmp_path}", "--name=my model"]
    if kind == "grey scan":
        flags += [f"--model={run}", f"--example={run / 'image.nii'}"]
        assert "SPDX" in command(*flags, "--license=mine", status=1).err
        flags += ["--license=CC-BY-4.0", "--authors=The lab"]
    else:
        flags += [f"--model={FIXTURES / 'format_4'}"]
    package = command(*flags).out.strip()
    assert "exists" in command(*flags, status=1).err
    tool = Path(sys.executable).with_name("bioimageio")
    env = {**os.environ, "BIOIMAGEIO_CACHE_PATH": str(tmp_path / "cache")}
    test = [tool, "test", package, f"--summary={tmp_path / 'summary.json'}"]
    result = subprocess.run(test, capture_output=True, text=True, env=env)
    assert result.returncode == 0, result.stdout + result.stderr
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "passed"
    with zipfile.ZipFile(package) as archive:
        text, example = archive.read("rdf.yaml").decode(), np.load(archive.open("test_input.npy"))
    assert ("CC-BY-4.0" in text) == ("millimeter" in text) == (kind == "grey scan")
    assert np.array_equal(example, example.round()) == (kind == "grey scan")
    assert tmp_path.name not in text and run.name not in text
