"""The forms that results take: stacks, other formats, units, cut-outs and cleaned masks."""

import csv
import itertools

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from blr_keras import data
from blr_keras.cli import train
from blr_keras.cli.main import parse
from blr_keras.pipeline.clean_up import CleanUp
from blr_keras.runs import flag_files
from tests import processes, scans, tiny

FIXTURES = processes.ROOT / "tests/fixtures"
PREDICT = ["predict", f"--model={FIXTURES / 'format_1'}", "--input=input"]


@pytest.fixture(autouse=True)
def clip(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tiny.write_clip(tmp_path)


def read_table(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))


def test_a_stack_is_trained_on_as_volumes_and_comes_back_as_one(tmp_path, command):
    stack, truth = (np.array(each) for each in zip(*map(scans.scan, range(3)), strict=True))
    truth = np.uint8(truth > 0)
    labels = np.full_like(truth, 255)
    labels[0], labels[2, 8] = truth[0], truth[2, 8]
    for name, array in {"stack": stack, "drawn": labels, "truth": truth}.items():
        tifffile.imwrite(f"{name}.tif", array, imagej=True, metadata={"axes": "TZYX"})
    flags = ["--input=stack.tif", "--labels=drawn.tif", "--spacing=2,0.5,0.5", "--unit=um"]
    assert "stack.tif at time 2" in command("check", *flags).out
    training = ["--recipe=quick", "--steps=40", "--truth=truth.tif", "--probabilities"]
    command("train", *flags, *training, "--output_dir=run")
    assert [path.name for path in (tmp_path / "run/masks").iterdir()] == ["stack.tif"]
    masks, written = (
        tifffile.imread("run/masks/stack.tif"),
        data.open_time_points("run/masks/stack.tif"),
    )
    assert (written[0].geometry.spacing, written[0].geometry.unit) == ((2, 0.5, 0.5), "µm")
    np.testing.assert_array_equal(masks[labels < 255], labels[labels < 255])
    assert all(np.mean(masks[time] == truth[time]) > 0.97 for time in range(3))
    assert np.load("run/probabilities/stack.npy").shape == (*truth.shape, 2)
    rows = read_table(tmp_path / "run/objects.csv")
    for time, volume in enumerate(masks):
        own = [float(row["volume"]) for row in rows if row["input"] == f"stack_t00{time}"]
        assert sum(own) == pytest.approx(0.5 * volume.sum())
    parse(train.FLAGS, ["--flagfile=run/train.flags"])
    assert [train.FLAGS[x].value for x in ("spacing", "unit", "min_size")] == [
        "2,0.5,0.5",
        "um",
        "auto",
    ]

    predicting = ["predict", "--model=run", *flags, "--nofollow"]
    assert "cannot hold" in command(*predicting, "--output=out.mha", status=1).err
    command(
        *predicting,
        "--output=out.zarr",
        "--sizes=sizes.csv",
        "--min_size=0",
        "--probabilities=p.npy",
    )
    again = np.array([volume.read()[..., 0] for volume in data.open_time_points("out.zarr")])
    np.testing.assert_array_equal(again, np.load("p.npy").argmax(axis=-1))
    np.testing.assert_array_equal(again, np.load("run/probabilities/stack.npy").argmax(axis=-1))
    totals = [
        x for x in read_table(tmp_path / "sizes.csv") if (x["slice"], x["id"]) == ("all", "1")
    ]
    assert [int(row["voxels"]) for row in totals] == [volume.sum() for volume in again]


def test_predict_cleans_up_and_cuts_out_one_object_with_soft_edges(tmp_path, command):
    video = tiny.clip(shape=(2, 14, 18))[0]
    video[0, 9:12, 1:4] = video[0, 3, 3]
    for path in (tmp_path / "input").iterdir():
        path.unlink()
    for index, frame in enumerate(video):
        Image.fromarray(frame).save(f"input/{index}.png")
    command(*PREDICT, "--output=raw.npy")
    cutting = ["--cutouts=cut", "--cutout_id=3"]
    errors = command(*PREDICT, "--output=clean.npy", "--min_size=20", *cutting).err
    raw, clean = np.load("raw.npy"), np.load("clean.npy")
    is_speck, count = np.zeros(raw.shape, bool), 0
    for index, id_ in itertools.product(range(2), tiny.IDS[1:]):
        parts = ndimage.label(raw[index] == id_, np.ones((3, 3)))[0]
        small = np.flatnonzero(np.bincount(parts.ravel()) < 20)
        is_speck[index] |= np.isin(parts, small)
        count += len(small)
    assert is_speck[0, 10, 2] and f"removed {count} speck" in errors
    np.testing.assert_array_equal(clean != raw, is_speck)
    alpha = np.array(Image.open("cut/0.png"))[..., 3]
    assert alpha[2:5, 1:5].min() > 127 and alpha[9:12, 10:14].max() < 64
    assert len(np.unique(alpha)) > 2 and alpha[11, 2] < 32  # The speck has gone here too.


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--min_size=-1"], "whole number"),
        (["--cutout_id=3"], "--cutouts must be given"),
        (["--cutout_id=4", "--cutouts"], "(3, 7)"),
        (["--unit=um"], "--spacing too"),
    ],
)
def test_train_refuses_bad_flags_before_it_starts(tmp_path, command, flags, message):
    output = command(
        "train", "--input=input", "--labels=labels", "--output_dir=run", *flags, status=None
    )
    assert message in output.err and not (tmp_path / "run").exists()


def test_a_run_is_not_resumed_under_another_spacing(command, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    flags = [
        "train",
        "--input=input",
        "--labels=labels",
        "--recipe=quick",
        "--steps=1",
        "--output_dir=run",
    ]
    monkeypatch.setattr("blr_keras.runs.results.write_all", interrupt)
    command(*flags, "--spacing=1,1,1", "--unit=um", status=130)
    for other in (["--spacing=2,1,1", "--unit=um"], ["--spacing=1,1,1", "--unit=nm"], []):
        assert "the spacing" in command(*flags, *other, status=1).err


def test_a_flag_file_keeps_the_clean_up_that_was_asked_for(tmp_path):
    def read_min_size(text, *flags):
        (tmp_path / "train.flags").write_text(text)
        parse(train.FLAGS, [f"--flagfile={tmp_path / 'train.flags'}", *flags])
        return train.FLAGS.min_size

    first, third = ((FIXTURES / f"format_{n}/train.flags").read_text() for n in (1, 3))
    assert read_min_size(first) == read_min_size(third) == "auto"
    given_0 = third.replace("--min_size=auto\n", "")  # That is how format 3 wrote it.
    assert (read_min_size(given_0), read_min_size(given_0, "--min_size=7")) == (0, 7)
    for size, expected in ((None, "auto"), (0, 0), (7, 7)):
        cleaning = flag_files.to_text(flag_files.spell_clean_up(CleanUp(size, fill_holes=True)))
        assert read_min_size(first + cleaning) == expected and train.FLAGS.fill_holes
