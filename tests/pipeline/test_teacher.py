"""SAM 2.1 as a teacher. One test runs the real model, and downloads it once."""

import dataclasses
import json
import os
import shutil
import sys

import numpy as np
import pytest
from PIL import Image

from blr_keras import data
from blr_keras.data.disk_cache import DiskCache
from blr_keras.errors import InputError
from blr_keras.imaging import planes
from blr_keras.imaging.pretrained import tracking
from blr_keras.imaging.pretrained.weights import SAM2
from blr_keras.pipeline import teacher
from blr_keras.pipeline.propagated import PropagatedLabels
from blr_keras.pipeline.slices import Stream
from blr_keras.pipeline.stages.mix import MixPropagatedLabels
from blr_keras.runs.teaching import Teaching
from tests import processes, scenes, tiny

SIZE = 32  # Of the stand-in's logits.


def write_real_model(folder, side=512):
    """The published weights, set to look at images of half the usual side, which is far quicker."""
    try:
        published = SAM2.find("sam2")
    except InputError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))
    config = json.loads((published / "config.json").read_text())
    config["image_size"] = config["prompt_encoder_config"]["image_size"] = side
    config["vision_config"]["backbone_feature_sizes"] = [[side // n] * 2 for n in (4, 8, 16)]
    config["memory_attention_rope_feat_sizes"] = [side // 16] * 2
    (folder / "config.json").write_text(json.dumps(config))
    shutil.copy(published / "model.safetensors", folder)
    return str(folder)


def test_the_real_model_follows_a_mask_and_scribbles_and_resumes(tmp_path):

    rows, columns = np.indices((48, 64))
    truth = np.stack([np.hypot(rows - 24, columns - 14 - 9 * t) < 10 for t in range(5)])
    truth[2] = False  # The disc is gone for a moment.
    video = np.where(truth[..., None], [230, 40, 40], 100 + 20 * scenes.texture((48, 64)))
    scribbles = np.where((rows == 24) & (np.abs(columns - 50) < 6), 1, np.where(rows == 4, 0, 255))
    labels = data.labels_from_arrays({0: np.uint8(truth[0]), 4: scribbles}, truth.shape)

    def interrupt(done, count, seconds_left):
        assert count == 5 and seconds_left > 0
        if done == 2:
            raise KeyboardInterrupt

    sam = teacher.Teacher(write_real_model(tmp_path), Stream.of(np.uint8(video)), labels, tmp_path)
    with pytest.raises(KeyboardInterrupt):
        sam.propagate_labels(1, interrupt)
    reports = []
    propagated = sam.propagate_labels(1, lambda done, *_: reports.append(done))
    found = np.stack([planes.resize(each, (48, 64)).argmax(-1) > 0 for each in propagated.logits])
    assert reports[0] > 2 and reports[-1] == 5 and propagated.errors.max() < 0.3
    assert min(scenes.iou(found[t], truth[t]) for t in (1, 3, 4)) > 0.8 and not found[2].any()


class ByColour:
    """Stands in for the model. It knows the tiny clip's boxes, unless it is told to be poor."""

    is_poor = False

    def __init__(self, weights, objects):
        pass

    def track(self, index, image, backwards=False):
        image = planes.resize(np.roll(image, 7 * self.is_poor, axis=0), (SIZE, SIZE))
        return (image[..., [0, 2]] - 155) / 5

    validate = track

    def count_attended_prompts(self):
        return 1

    def save(self, path):
        path.touch()

    prompt = forget_beyond_reach = load = lambda *_: None


@pytest.fixture
def stand_in(monkeypatch, tmp_path):
    """Runs `ByColour` in this process. Returns the flag for it, and the slices that it tracks."""
    tracked = []

    def run(self, function, *arguments):
        sent = []
        function(sent.append, self._task, *arguments)
        tracked.extend(sent)
        return sent

    monkeypatch.setitem(sys.modules, "blr_keras.imaging.pretrained.sam2", sys.modules[__name__])
    monkeypatch.setattr(sys.modules[__name__], "Tracker", ByColour, raising=False)
    monkeypatch.setattr(teacher.Teacher, "_run", run)
    monkeypatch.setattr("importlib.util.find_spec", lambda *_: True)
    for name in ("model.safetensors", "config.json"):
        (tmp_path / name).touch()
    return f"--teacher={tmp_path}", tracked


def read(folder):
    return np.stack([Image.open(path) for path in sorted(folder.iterdir())])


def test_a_teacher_saves_an_untrained_network_and_is_run_only_once(stand_in, tmp_path, command):
    (flag, tracked), run, truth = stand_in, tmp_path / "run", tiny.clip()[1]
    flags = [*tiny.write_clip(tmp_path), flag]
    log = command("train", *flags, "--steps=4", "--learning_rate=1e-9", f"--output_dir={run}").err
    assert "The teacher takes about 1 min for 6 slices" in log and tracked == [0, 1, 2, 3, 4, 5]
    assert "--teacher_stride=1" in (run / "train.flags").read_text()

    command("predict", f"--model={run}", *flags, f"--output={run / 'again'}")
    np.testing.assert_array_equal(read(run / "again"), read(run / "masks"))
    assert len(tracked) == 6
    command("predict", f"--model={run}", *flags[:2], f"--output={run / 'alone'}")
    teacher_masks, alone = (np.sum(read(run / name) != truth) for name in ("masks", "alone"))
    assert teacher_masks < min(0.02 * truth.size, alone / 3)


@pytest.mark.slow
def test_too_few_minutes_leave_the_teacher_a_stride_that_the_flag_file_repeats(
    stand_in, tmp_path, command
):
    flags = [*tiny.write_clip(tmp_path), stand_in[0], "--recipe=quick", "--minutes=0.0001"]
    command("train", *flags, f"--output_dir={tmp_path / 'run'}")
    assert (
        stand_in[1] == [0, 1, 4]
        and "--teacher_stride=6" in (tmp_path / "run/train.flags").read_text()
    )


def test_a_teacher_that_interpolation_beats_by_far_tracks_nothing(stand_in, monkeypatch):
    monkeypatch.setattr(ByColour, "is_poor", True)
    video, truth = (np.stack([each[0]] * 6) for each in tiny.clip())
    teaching = Teaching(stand_in[0].partition("=")[2], None)
    assert teaching.try_out(scenes.labels(truth, [1, 4]), scenes.prepare(video)) is None
    assert teaching.try_out(scenes.labels(truth, [1]), scenes.prepare(video))


@pytest.mark.slow
def test_a_poor_teacher_does_no_harm(stand_in, tmp_path, command, monkeypatch):
    monkeypatch.setattr(ByColour, "is_poor", True)
    flags = [*tiny.write_clip(tmp_path), stand_in[0], "--steps=150"]
    command("train", *flags, f"--output_dir={tmp_path / 'run'}")
    assert np.mean(read(tmp_path / "run/masks") == tiny.clip()[1]) > 0.98


def test_a_teacher_short_of_time_takes_every_few_slices_and_has_no_say_on_the_others(stand_in):
    video, truth = tiny.clip((12, 14, 18))
    sam = teacher.Teacher(stand_in[0][10:], Stream.of(video), scenes.labels(truth, [1, 4]), None)
    assert sam.error < 0.1
    tracking.Results(sam._folder).write_timing(seconds_per_slice=10, seconds_to_start=5)
    assert [sam.choose_stride(seconds) for seconds in (125, 80, 65, 1)] == [1, 2, 3, 12]
    propagated = sam.propagate_labels(3, lambda *_: None)
    assert (
        stand_in[1] == [0, 1, 3, 4, 6, 9] == np.flatnonzero(np.isfinite(propagated.errors)).tolist()
    )


def test_each_way_counts_by_the_inverse_cube_of_its_error():
    def certain_of(k, errors):
        return PropagatedLabels(DiskCache([60 * scenes.one_hot([[k]], 3)] * 3), np.array(errors))

    propagated = [certain_of(1, [0.2, np.inf, 0.1]), certain_of(2, [0.05, np.nan, 0.1])]
    found = MixPropagatedLabels(propagated, error=0.1)(
        Stream.of(scenes.one_hot([[[0]]] * 3, 3)), None
    )
    expected = [[8 / 73, 0, 64 / 73], [1 / 2, 0, 1 / 2], [1 / 3] * 3]
    np.testing.assert_allclose(found.to_array()[:, 0, 0], expected, atol=0.015)


@pytest.mark.parametrize(("limits_weights", "share"), [(True, 0.6), (False, 8 / 9)])
def test_a_far_better_teacher_leaves_the_network_a_say_in_the_result(
    stand_in, limits_weights, share
):
    video, truth = tiny.clip()
    sam = teacher.Teacher(stand_in[0][10:], Stream.of(video), scenes.labels(truth, [1, 4]), None)
    certain = DiskCache([60 * scenes.one_hot([[2]], 3)] * 2)
    teacher_masks = dataclasses.replace(
        sam.propagate_labels(1, lambda *_: None), logits=certain, errors=np.array([0.05, 0.1])
    )
    other = PropagatedLabels(DiskCache([60 * scenes.one_hot([[1]], 3)] * 2), np.array([0.1, 0.1]))
    mix = MixPropagatedLabels([other, teacher_masks], error=0.1, limits_weights=limits_weights)
    found = mix(Stream.of(scenes.one_hot([[[0]]] * 2, 3)), None).to_array()[:, 0, 0]
    expected = [[0.9 * (1 - share), 0.1, 0.9 * share], [1 / 3] * 3]
    np.testing.assert_allclose(found, expected, atol=1e-4)


WITHOUT = """
import sys
sys.modules.update(dict.fromkeys(sys.argv[1].split(",")))
from blr_keras.cli.main import main
sys.exit(main(sys.argv[2:]))
"""


def test_what_is_missing_is_named_before_any_slow_work(tmp_path):
    flags = ["train", *tiny.write_clip(tmp_path), "--teacher=sam2", f"--output_dir={tmp_path}/run"]
    _, errors = processes.python("-c", WITHOUT, "tensorflow,torch", *flags, status=1)
    assert "needs torch" in errors and '"transformers>=' in errors

    pytest.importorskip("transformers", reason="It needs the extra `teacher`.")
    offline = {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": str(tmp_path / "empty")}
    _, errors = processes.python("-c", WITHOUT, "tensorflow", *flags, status=1, env=offline)
    assert "cannot be downloaded" in errors and "give that folder as --teacher" in errors
    assert "Traceback" not in errors and not (tmp_path / "run").exists()
