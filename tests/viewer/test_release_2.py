"""The sessions here are laid out as release 2 wrote them, around its own drawing and model."""

import hashlib
import json
import os
import shutil

import numpy as np
import pytest

from blr_keras import data
from blr_keras.viewer.painting.snapshot import Kind
from blr_keras.viewer.projects import export, store
from tests import processes
from tests.data import samples
from tests.viewer.fakes import finish, to_ids
from tests.viewer.painting.test_drawing import SHAPE, on_three_axes, to_labels

FORMAT_2 = processes.ROOT / "tests/fixtures/format_2"
# What release 2 gives as the digest of that drawing.
DIGEST = "c998351e3264ae6f8e8ee0e642463775381e7856cb072f027ecb985ec60f7af6"
MASKS = np.random.default_rng(0).integers(0, 3, SHAPE).astype(np.uint16)


@pytest.fixture
def scan(tmp_path):
    np.save(tmp_path / "scan.npy", samples.noise(SHAPE))
    return tmp_path / "scan.npy"


def write_session(user_data, scan, name=None, digest="other paint"):
    key = os.fsencode(scan.resolve()) + b"(9, 16, 20, 1)" + np.load(scan)[0].tobytes()
    session = user_data / (name or hashlib.sha256(key).hexdigest()[:16])
    run = session / "round-0002"
    (run / ".viewer/signals").mkdir(parents=True)
    shutil.copy(FORMAT_2 / "drawing.npz", session)
    shutil.copy(FORMAT_2 / "model.keras", run)
    (run / "train.flags").write_text(f"--input={scan}\n--labels={run}/labels\n--output_dir={run}\n")
    (run / ".viewer/round.json").write_text(json.dumps(["quick", 0, [0, 1, 2], digest]))
    (run / ".viewer/signals/signal.json").write_text(json.dumps({"doubts": [0] * 6 + [1, 0, 0]}))
    np.save(run / ".viewer/signals/final.npy", MASKS)
    return session


@pytest.mark.parametrize("name", [None, "opened-with-labels"])
def test_a_session_is_taken_over_whole_and_only_once(benches, user_data, scan, tmp_path, name):
    session = write_session(user_data, scan, name)
    before = sorted(session.rglob("*"))
    benches(scan).close()
    bench = benches(scan)
    drawing, classes = bench.image.drawing, bench.project.classes
    np.testing.assert_array_equal(to_ids(to_labels(drawing, classes), SHAPE), on_three_axes()[2])
    assert drawing.snapshot == on_three_axes()[0].snapshot
    np.testing.assert_array_equal(bench.image.masks.result.predicted, np.where(MASKS, MASKS + 1, 0))
    assert bench.next_to_check().position == 6 and len(store.list_projects()) == 1
    bench.export(tmp_path / "out", export.Options())
    assert "latest paint" in finish(bench)
    assert (tmp_path / "out/model.keras").read_bytes() == (FORMAT_2 / "model.keras").read_bytes()
    bench.runner.train()
    finish(bench)
    assert bench.process.tasks[0].start and bench.process.tasks[0].request.recipe == "quick"
    assert sorted(session.rglob("*")) == before


def test_masks_that_know_the_latest_paint_still_do(benches, user_data, scan, tmp_path):
    write_session(user_data, scan, digest=DIGEST)
    bench = benches(scan)
    bench.export(tmp_path / "out", export.Options())
    assert finish(bench) == f"Exported to {tmp_path / 'out'}."


def test_of_two_sessions_the_newer_opens_and_the_older_is_mentioned(benches, user_data, scan):
    os.utime(write_session(user_data, scan) / "drawing.npz", (0, 0))
    write_session(user_data, scan, "with-labels")
    bench = benches(scan)
    assert "with-labels" in bench.image.keys
    assert "also in another project" in bench.activity.status.text


def test_a_damaged_session_is_named_and_the_image_opens(benches, user_data, scan):
    (write_session(user_data, scan) / "drawing.npz").write_text("no archive")
    assert "drawing.npz cannot be read" in benches(scan).activity.status.text
    assert len(store.list_projects()) == 1


def test_labels_that_only_a_flag_file_describes_load_as_scribbles(benches, scan, tmp_path):
    ids = np.full(SHAPE, 2, np.uint8)
    ids[4, 3, 2:9], ids[4, 9, 2:9] = 1, 0
    (tmp_path / "saved/labels").mkdir(parents=True)
    np.save(tmp_path / "saved/labels/scan.npy", ids)
    (tmp_path / "saved/train.flags").write_text("--label_axis=0\n--unlabelled_id=2\n")
    bench = benches(scan)
    bench.load_labels(tmp_path / "saved/labels")
    finish(bench)
    drawing = bench.image.drawing
    assert [each.kind for each in drawing.snapshot.slices.values()] == [Kind.SCRIBBLES]
    found = to_ids(to_labels(drawing, bench.project.classes), SHAPE)
    np.testing.assert_array_equal(found, np.where(ids == 2, data.UNLABELLED, ids.astype(int)))
