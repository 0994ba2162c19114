"""What becomes of a prediction whose masks hold object numbers."""

import json
import re
import types
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
from PIL import Image

import blr_keras as blr
from blr_keras import data
from blr_keras.data.labels.label_map import INSTANCES
from blr_keras.errors import InputError
from blr_keras.runs.input_writer import InputWriter
from blr_keras.runs.records import Result
from tests.cli.test_measure import read
from tests.data.samples import cells, photograph, write_folder

MANY = cells((4, 108, 108), step=6, radius=3)  # 324 objects.
SUFFIXES = ".tif", ".ome.tif", ".nii.gz", ".nrrd", ".mha", ".h5", ".zarr", ".mrc", ".npy"
CELLS = cells((12, 36, 36))


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(volumes, numbers, cutout_id=None, **paths):
    results = {kind: Result(Path(path).absolute(), Path.cwd()) for kind, path in paths.items()}
    writer = InputWriter(results, INSTANCES, "a test", cutout_id)
    for source, each in zip(volumes, numbers, strict=True):
        chances = np.stack([each == 0, each > 0], axis=-1).astype(np.float32)
        prediction = types.SimpleNamespace(
            masks=each, axis=0, frames=each.__iter__, probabilities=chances.__iter__
        )
        last = writer.add(prediction, source)
    return last


@pytest.mark.parametrize("suffix", ["", *SUFFIXES])
def test_more_than_255_objects_keep_their_numbers_in_every_format(suffix):
    name = f"a{suffix}"
    source = data.open_volume(write_folder(Path("in"), photograph(MANY)), spacing="1,1,1")
    write([source], [MANY], masks=name)
    labels = data.read_labels(name, source, data.LabelRules(axis=0))
    np.testing.assert_array_equal(list(labels.objects.values()), MANY)


def test_overlay_cut_outs_and_sizes_show_numbered_objects():
    source = data.open_volume(write_folder(Path("in"), np.full(MANY.shape, 128, np.uint8)))
    write([source], [MANY], 300, overlay="a.mp4", cutouts="cut", sizes="a.csv")
    assert read("voxels")[-1] == str(np.count_nonzero(MANY))
    alpha = np.asarray(Image.open("cut/00003.png"))[..., 3]
    np.testing.assert_array_equal(alpha > 127, MANY[3] == 300)
    with av.open("a.mp4") as video:
        frame = list(video.decode(video=0))[3].to_ndarray(format="rgb24")
    assert [frame[MANY[3] == n].mean(axis=0).argmax() for n in (301, 302, 304)] == [0, 1, 2]
    with pytest.raises(InputError, match="No object has the number 900"):
        write([source], [MANY], 900, cutouts="other")


def test_an_object_keeps_its_number_through_the_times_of_a_stack():
    tifffile.imwrite("in.tif", np.stack([CELLS] * 2), imagej=True, metadata={"axes": "TZYX"})
    moved = np.roll(CELLS, 1, axis=2)
    masks = [CELLS, np.where(moved, 10 - moved, 0)]
    last = write(data.open_time_points("in.tif"), masks, masks="a.tif")
    np.testing.assert_array_equal(tifffile.imread("a.tif"), [CELLS, moved])
    np.testing.assert_array_equal(list(last), moved)


@pytest.mark.slow
def test_planes_on_three_axes_around_a_background_with_the_higher_id(command):
    indices = np.indices((24, 26, 28))
    ball = np.square(indices - 12).sum(axis=0) < 80
    np.save("in.npy", photograph(ball))
    np.save("labels.npy", np.where((indices == 12).any(axis=0), 2 - ball, -1))
    flags = "--input=in.npy --labels=labels.npy --recipe=quick --steps=40 --output_dir=run"
    text = command("train", *flags.split(), "--fill_holes").out
    assert re.search(r"next are [\d, ]+ of axis 0, or \d+ of axis 1, or \d+ of axis 2", text)
    assert read("id", "run/objects.csv") == ["1"]
    (path,) = Path("run/masks").glob("*.npy")
    assert np.mean(np.load(path) == 2 - ball) > 0.9


@pytest.mark.slow
def test_a_run_on_instances_and_a_resumed_batch_count_the_objects_of_their_masks(command):
    for folder in ("in", "binary"):
        Path(folder).mkdir()
    for seed, name in enumerate("ab"):
        np.save(f"in/{name}.npy", photograph(cells(CELLS.shape, seed=seed)))
    np.save("truth.npy", CELLS)
    flags = ["--input=in/a.npy", "--labels=truth.npy", "--label_frames=3,6", "--truth=truth.npy"]
    command("train", *flags, "--spacing=1,1,1", "--recipe=quick", "--steps=40", "--output_dir=run")
    (path,) = Path("run/masks").glob("*.npy")
    numbers, voxels = np.unique_counts(np.load(path))
    assert read("object", "run/objects.csv") == list(map(str, numbers[1:]))
    assert read("voxels", "run/objects.csv") == list(map(str, voxels[1:]))
    scores = json.loads(Path("run/metrics.json").read_text())
    assert (scores["true_objects"], scores["dice"] > 0.5) == (9, True)

    line = ["predict", "--model=run", "--input=in", "--output=out", "--objects=a.csv"]
    command(*line)
    table = Path("a.csv").read_bytes()
    assert set(read("file")) == {"a.npy", "b.npy"}
    Path("out/b.npy").unlink()
    assert "1 of them were there already" in command(*line).out
    assert Path("a.csv").read_bytes() == table
    command("predict", "--model=run", "--input=in/a.npy", "--output=one.tif", "--objects=one.csv")
    assert len(read("object", "one.csv")) == read("file").count("a.npy")
    masks = blr.predict("run", "in/b.npy", verbose=False)
    np.testing.assert_array_equal(masks, np.load("out/b.npy"))
    assert masks.dtype == np.uint16

    np.save("binary/a.npy", np.sign(CELLS))
    more = [
        "train",
        "--input=in/a.npy",
        "--labels=binary/a.npy",
        "--init_from=run",
        "--output_dir=more",
    ]
    assert "trained on instances" in command(*more, "--label_kind=classes", status=1).err
