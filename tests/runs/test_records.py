"""No command replaces or removes a file that it did not write, or takes old results for new."""

import errno
import os
import shutil
import signal
import stat
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import zarr
from PIL import Image

import blr_keras as blr
from blr_keras import files
from blr_keras.pipeline.prediction import Prediction, Predictor
from blr_keras.pipeline.slices import Stream
from blr_keras.runs import locks, records
from blr_keras.runs.input_writer import InputWriter
from blr_keras.runs.predict_job import PredictJob
from blr_keras.runs.records import Result, State
from tests import processes, scans, tiny

FIXTURES = processes.ROOT / "tests/fixtures"
MODEL = f"--model={FIXTURES / 'format_2'}"
TRAIN = ["train", "--input=input", "--labels=labels", "--recipe=quick", "--steps=1"]
PREDICT = ["predict", MODEL, "--input=input"]


@pytest.fixture(autouse=True)
def clip(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tiny.write_clip(tmp_path)


@pytest.fixture
def instant(monkeypatch):
    """Puts a threshold in the place of the networks, for tests of what is written where."""

    class Threshold:
        model = types.SimpleNamespace(input_spec=types.SimpleNamespace(axes={-1: 3}))

        def __init__(self):
            from blr_keras.data import LabelMap
            from blr_keras.pipeline.grid import Grid
            from blr_keras.pipeline.model import Pipeline

            self.pipeline = Pipeline(Grid(), LabelMap(tiny.IDS))

        read_labels = Predictor.read_labels

        def __call__(self, source, *_, **__):
            is_bright = source.read()[..., 0] > 100
            return Prediction(Stream.of(np.eye(3, dtype=np.float32)[1 * is_bright]), 0)

    monkeypatch.setattr(PredictJob, "_predictor", Threshold())


def read(path):
    """Every visible file at or below a path."""
    path = Path(path)
    found = [path] if path.is_file() else sorted(path.rglob("*"))
    visible = (x for x in found if not any(part[0] == "." for part in x.relative_to(path).parts))
    return {str(x.relative_to(path)): x.read_bytes() for x in visible if x.is_file()}


def draw(path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.eye(14, 18, dtype=np.uint8)).save(path)


@pytest.mark.usefixtures("instant")
@pytest.mark.parametrize("flag", ["output", "cutouts"])
@pytest.mark.parametrize("name", ["holiday.png", "frame 2.png"])
@pytest.mark.parametrize("after_a_run", [False, True])
def test_predict_leaves_a_users_picture_where_it_is(command, flag, name, after_a_run):
    flags = [*PREDICT, "--output=masks", f"--{flag}=photos", "--overwrite"]
    if after_a_run:
        command(*flags)
        command(*flags)
    draw(f"photos/{name}")
    before = read("photos")
    assert name in command(*flags, status=1).err and read("photos") == before


def test_write_masks_replaces_its_own_masks_and_no_picture_beside_them():
    for _ in range(2):
        blr.write_masks("photos", tiny.clip()[1], like="input", overwrite=True)
    draw("photos/holiday.png")
    with pytest.raises(ValueError, match=r"holiday\.png"):
        blr.write_masks("photos", tiny.clip()[1], like="input", overwrite=True)
    assert len(read("photos")) == 7


@pytest.mark.usefixtures("instant")
def test_predict_never_replaces_what_it_reads(command):
    command(*PREDICT, "--output=masks")
    for labels in ("labels", "masks"):
        before = read(labels)
        flags = [f"--labels={labels}", f"--output=./{labels}/", "--overwrite"]
        assert "would replace the input" in command(*PREDICT, *flags, status=1).err
        assert read(labels) == before


@pytest.mark.usefixtures("instant")
def test_a_whole_result_without_a_record_is_refused_even_with_overwrite(command):
    for name in ("in.zarr", "out.zarr"):
        zarr.create_array(name, data=tiny.clip()[0][..., 0])
    shutil.copytree("input", "out")
    for source, output in (("in.zarr", "out.zarr"), ("input", "out")):
        before, flags = read(output), ["predict", MODEL, f"--input={source}", f"--output={output}"]
        for more in ([], ["--overwrite"]):
            assert "no record" in command(*flags, *more, status=1).err
        assert read(output) == before


@pytest.mark.usefixtures("instant")
@pytest.mark.parametrize("change", ["model", "max_frames", "values", "spacing", "labels"])
def test_a_second_predict_of_a_folder_does_not_take_other_masks_for_its_own(command, change):
    scans.write_set(Path(), 2)
    flags = ["predict", MODEL, "--input=images", "--output=masks"]
    command(*flags)
    assert "2 of them were there already. Pass" in command(*flags).out
    image, labels = scans.scan(1)
    if change in ("values", "spacing"):
        changed = (image + 1, (1, 1, 1)) if change == "values" else (image, (1, 1, 2))
        scans.save(Path("images/case 1.nii.gz"), *changed)
    if change == "labels":
        scans.save(Path("some/case 1.nii.gz"), np.uint8(3) * (labels > 0))
    flags += {
        "model": [f"--model={FIXTURES / 'format_1'}"],
        "max_frames": ["--max_frames=4"],
        "labels": ["--labels=some"],
    }.get(change, [])
    before = read("masks")
    assert "case 1.nii.gz is from another" in command(*flags, status=1).err
    assert read("masks") == before
    command(*flags, "--overwrite")
    assert "2 of them were there already. Pass" in command(*flags).out


@pytest.mark.usefixtures("instant")
def test_masks_of_unknown_origin_are_left_and_not_vouched_for(command):
    scans.write_set(Path(), 2)
    Path("labels/case 0.nii.gz").unlink()
    before = read("labels")
    output = command("predict", MODEL, "--input=images", "--output=labels").out
    assert (
        "1 of them" in output and "no record" in output and before.items() < read("labels").items()
    )


@pytest.mark.usefixtures("instant")
def test_a_second_predict_of_a_folder_completes_a_clip_and_takes_no_result_for_an_input(command):
    shutil.copytree("input", "clips/a")
    flags = ["predict", MODEL, "--input=clips", "--output=clips/masks"]
    command(*flags)
    before = read("clips/masks")
    Path("clips/masks/a/frame 2.png").unlink()
    assert "1 of 1 inputs" in command(*flags).out and read("clips/masks") == before


@pytest.mark.usefixtures("instant")
def test_a_file_has_one_record_whether_it_is_named_or_its_folder(command):
    np.save("scan.npy", tiny.clip()[0])
    for frames, output in enumerate(["out", "out/scan.npy", "out"], start=2):
        flags = ["--input=scan.npy", f"--output={output}", f"--max_frames={frames}", "--overwrite"]
        assert not command("predict", MODEL, *flags).err


@pytest.mark.slow
def test_an_earlier_runs_results_go_only_when_asked_and_never_if_they_are_read(command):
    np.save("scan.npy", tiny.clip()[0])
    flags = [*TRAIN, "--output_dir=run"]
    of_volume = [flags[0], "--labels=truth.npy", *flags[3:]]
    command(*of_volume, "--input=scan.npy", "--probabilities")
    reading = [*of_volume, "--input=run/probabilities.npy", "--overwrite"]
    assert "would replace the input" in command(*reading, status=1).err
    for path in filter(Path.is_file, Path("run").iterdir()):
        path.unlink()
    assert "already holds results" in command(*flags, status=1).err
    command(*flags, "--overwrite")
    assert len(read("run/masks")) == 6


def interrupt_writing(command, monkeypatch, *flags):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(InputWriter, "write", interrupt)
        command(*flags, status=130)


def test_a_mask_drawn_into_an_unfinished_run_outlasts_its_resumption(command, monkeypatch):
    flags = [*TRAIN, "--output_dir=run"]
    interrupt_writing(command, monkeypatch, *flags)
    draw("run/masks/frame 2.png")
    for more in ([], ["--overwrite"]):
        assert "frame 2.png is in the way" in command(*flags, *more, status=1).err
    Path("run/masks/frame 2.png").rename("run/mine.png")
    command(*flags, "--probabilities")

    command("predict", "--model=run", "--input=input", "--output=run/others")
    Path("run/train.flags").write_text("# My notes.\n")
    assert "train.flags may be your own work" in command(*flags, "--overwrite").err
    assert Path("run/mine.png").exists() and len(read("run/others")) == 6
    assert not Path("run/probabilities.npy").exists()  # It was the earlier run's.

    shutil.rmtree(Path("run", records.FOLDER))  # As a release without records leaves it.
    before = read("run")
    assert "no record" in command(*flags, "--overwrite", status=1).err and read("run") == before


@pytest.mark.parametrize("change", [{"spacing": (1, 1, 2)}, {"axes": "LAS"}], ids=str)
def test_a_run_does_not_resume_on_the_same_values_in_another_geometry(command, monkeypatch, change):
    def save(spacing=(1, 1, 1), axes="RAS"):
        for name, volume in zip(("scan", "drawn"), scans.scan(0), strict=True):
            stored = volume[::-1] if axes == "LAS" else volume  # Saving flips it back.
            scans.save(Path(f"{name}.nii"), stored, spacing, axes)

    flags = [*TRAIN[3:], "--input=scan.nii", "--labels=drawn.nii", "--output_dir=run"]
    save()
    interrupt_writing(command, monkeypatch, "train", *flags)
    save(**change)
    errors = command("train", *flags, status=1).err
    assert "spacing, orientation" in errors and "the data of" not in errors


HOLD = """
import sys, time
from pathlib import Path
from blr_keras.runs import locks
from blr_keras.runs.records import Result
with locks.hold([Result(Path("run/masks").absolute(), Path("run").absolute())]):
    print(flush=True)
    time.sleep(600)
"""


@pytest.mark.usefixtures("instant")
def test_a_second_run_is_kept_out_until_the_first_has_died(command):
    first, predicting = processes.start("-c", HOLD), [*PREDICT, "--output=run/masks"]
    try:
        first.stdout.readline()
        for flags in ([*TRAIN, "--output_dir=run", "--overwrite"], predicting):
            assert "Another run is writing" in command(*flags, status=1).err
    finally:
        first.kill()
    processes.finish(first, -signal.SIGKILL)
    command(*predicting)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (("run/masks", "run"), ("run/masks/scan.nii", "run")),
        (("run/masks", "run"), ("run/masks/scan.nii", "run/masks")),
        (("run/by_input", "run"), ("run/by_input/a/masks/a.nii", "run/by_input/a/masks")),
        (("out/a.nii", "."), ("out/a.nii", "out")),
    ],
)
def test_a_result_and_one_within_it_keep_each_other_out_wherever_their_records_are(first, second):
    first, second = (Result(Path(path), Path(root)) for path, root in (first, second))
    for held, wanted in ((first, second), (second, first)):
        with locks.hold([held]), pytest.raises(ValueError, match="Another run"):
            locks.hold([wanted]).__enter__()


def test_runs_may_write_beside_each_other():
    files = [Result(Path("out", name), Path("out")) for name in ("a.nii", "b.nii")]
    folders = [Result(Path("set"), Path()), Result(Path("set/sizes"), Path("set"))]
    with locks.hold(files[:1]), locks.hold(files[1:]), locks.hold(folders):
        second = locks.hold(folders)
        with pytest.raises(ValueError, match="Another run"):
            second.__enter__()


@pytest.mark.usefixtures("instant")
@pytest.mark.parametrize("output", ["run/masks", "run/masks/scan.nii"])
def test_a_volume_is_not_predicted_into_the_masks_of_a_running_train(command, output):
    np.save("scan.npy", tiny.clip()[0])
    flags = ["predict", MODEL, "--input=scan.npy", f"--output={output}"]
    with locks.hold([Result(Path("run/masks"), Path("run"))]):
        assert "Another run" in command(*flags, status=1).err
    command(*flags)


@pytest.mark.slow
def test_train_holds_its_lock_while_it_works(command, monkeypatch):
    write, refusals = InputWriter.write, []

    def try_to_lock(*arguments):
        with pytest.raises(ValueError, match="Another run") as refusal:
            locks.hold([Result(Path("run/masks"), Path("run"))]).__enter__()
        refusals.append(refusal)
        write(*arguments)

    monkeypatch.setattr(InputWriter, "write", try_to_lock)
    command(*TRAIN, "--output_dir=run")
    assert refusals


class Saboteur:
    """Counts the changes that this process makes to files, and lets one of them go wrong."""

    EVENTS = ("os.mkdir", "os.rename", "os.remove", "os.rmdir", "open")
    action = None

    @classmethod
    def hear(cls, event, arguments):
        is_reading = event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if cls.action and event in cls.EVENTS and not is_reading:
            action, cls.action = cls.action, None
            action()
            cls.action = action


@pytest.mark.usefixtures("instant")
def test_a_kill_or_a_full_disk_at_any_point_leaves_each_result_whole_or_absent(command, tmp_path):
    outputs = {"output": "masks", "probabilities": "p.npy", "sizes": "s.csv", "overlay": "o.mp4"}
    flags = [*PREDICT, *(f"--{k}=out/{name}" for k, name in outputs.items()), "--overwrite"]
    versions = []
    for frames in (3, 2):
        command(*flags, f"--max_frames={frames}")
        versions.append({name: read(f"out/{name}") for name in outputs.values()})
    shutil.copytree("out", "before")
    flags.append("--max_frames=3")

    def check(folder):
        for name in outputs.values():
            assert read(folder / name) in ({}, *(each[name] for each in versions))
            state, _ = Result(folder / name, folder).inspect()
            assert state in (State.ABSENT, State.AS_WRITTEN)

    def run(action, status):
        shutil.rmtree("out")
        shutil.copytree("before", "out")
        Saboteur.action = action
        try:
            return command(*flags, status=status)
        finally:
            Saboteur.action = None

    sys.addaudithook(Saboteur.hear)
    moments = []  # What a kill would leave is what is there before each change.
    run(lambda: moments.append(check(tmp_path / "out")), status=0)
    assert len(moments) > 50
    for moment in range(len(moments)):
        countdown = iter(range(moment))

        def fill_disk(countdown=countdown):
            if next(countdown, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")

        errors = run(fill_disk, status=None).err
        assert not errors or "Free some space" in errors
        check(tmp_path / "out")
    shutil.copytree("before/masks", "out/.partial-masks-0123abcd/masks")
    command(*flags)
    assert (
        not list(Path("out").glob(".partial-masks*")) and read("out/masks") == versions[0]["masks"]
    )


def test_a_result_is_not_made_in_a_folder_that_only_its_owner_may_enter():
    """On Windows, a file keeps the access rights of the folder in which it was made."""
    Path("plain").mkdir()
    with files.atomic("result") as draft:
        draft.touch()
        assert stat.S_IMODE(draft.parent.stat().st_mode) == stat.S_IMODE(
            Path("plain").stat().st_mode
        )
