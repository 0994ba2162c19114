"""Labels with a number for each object, and models that were trained on such labels."""

import numpy as np
import pytest

from blr_keras import data
from blr_keras.data.labels.label_map import INSTANCES
from blr_keras.viewer.painting.classes import BACKGROUND
from blr_keras.viewer.painting.snapshot import Plane
from blr_keras.viewer.projects import export
from tests.data.kinds import write
from tests.viewer import fakes
from tests.viewer.fakes import OBJECT, finish, stroke

SHAPE = (7, 48, 64)


def tiles():
    """Twenty boxes without a neck between them, of which one has an id beyond 255."""
    ids = np.zeros(SHAPE, np.uint16)
    ids[1:6, 2:34, 2:42] = np.array([*range(1, 20), 300]).reshape(4, 5).repeat(8, 0).repeat(8, 1)
    return ids


def keep(ids, *planes):
    kept = np.zeros_like(ids)
    for plane in planes:
        kept[plane.key] = ids[plane.key]
    return kept


def open_tiles(benches, folder, kind=".npy"):
    noise = np.random.default_rng(0).integers(0, 40, SHAPE)
    return benches(write(folder, kind, (noise + 150 * (tiles() > 0)).astype(np.uint8)))


def run(bench, found):
    bench.process.found = found
    bench.runner.train()
    finish(bench)
    return bench.process.tasks[-1]


@pytest.fixture
def loaded(benches, tmp_path):
    bench = open_tiles(benches, tmp_path)
    np.save(tmp_path / "labels.npy", keep(tiles(), Plane(0, 3)))
    bench.load_labels(tmp_path / "labels.npy")
    assert "Each id is one object" in finish(bench)
    return bench


@pytest.mark.parametrize(
    ("kind", "planes"),
    [(".nii.gz", [Plane(0, 3), Plane(2, 20)]), (".npy", [Plane(1, 12)]), (".mkv", [Plane(0, 3)])],
)
def test_numbered_objects_are_one_class_and_keep_their_ids_through_an_export(
    benches, tmp_path, kind, planes
):
    bench, ids = open_tiles(benches, tmp_path, kind), keep(tiles(), *planes)
    np.save(tmp_path / "labels.npy", ids)
    if len(planes) > 1:
        bench.load_label_array(ids)
    else:
        bench.load_labels(tmp_path / "labels.npy", kind="instances")
    finish(bench)
    assert [each.is_counted for each in bench.project.classes] == [False, True]
    np.testing.assert_array_equal(bench.image.masks.objects, ids)
    drawn = bench.image.drawing.snapshot
    bench.export(tmp_path / "out", export.Options())
    finish(bench)
    bench.image.drawing.undo()
    assert not np.any(bench.image.masks.objects)
    bench.load_labels(tmp_path / "out/labels")
    finish(bench)
    assert bench.image.drawing.snapshot == drawn


def test_a_run_learns_the_outlines_as_the_brush_has_left_them_but_no_scribbled_object(loaded):
    drawing, expected = loaded.image.drawing, tiles()[3]
    stroke(drawing, Plane(0, 3), np.s_[34:36, 34:42], OBJECT)
    stroke(drawing, Plane(0, 3), np.s_[40:46, 50:56], OBJECT)
    stroke(drawing, Plane(0, 3), np.s_[2:10, 2:10], 0)
    expected[34:36, 34:42], expected[40:46, 50:56], expected[2:10, 2:10] = 300, 301, 0
    stroke(drawing, Plane(0, 0), np.s_[40, 2:9], OBJECT)
    stroke(drawing, Plane(0, 0), np.s_[44, 2:9], BACKGROUND)
    (labels,) = run(loaded, tiles()).labels
    assert labels.label_map == INSTANCES and np.unique(labels.slices[0]).tolist() == [-1, 0]
    np.testing.assert_array_equal(labels.objects[3], expected)
    np.testing.assert_array_equal(loaded.image.masks.objects[4], tiles()[4])
    assert loaded.image.masks.objects[0, 40, 5] and loaded.image.masks.corrected.count == 22
    path = loaded.project.run.path / "labels" / loaded.image.name
    np.testing.assert_array_equal(data.read_labels(path, loaded.image.source).objects[3], expected)


def test_beside_a_further_class_drawn_objects_still_stay_apart(loaded):
    loaded.project.classes.change(OBJECT, id=5)  # The stand-in predicts the last class.
    stroke(loaded.image.drawing, Plane(0, 0), np.s_[44, 2:9], 3)
    assert run(loaded, tiles() > 0).labels[0].label_map.ids == (0, 2, 5)
    pairs = np.unique([loaded.image.masks.objects[3].ravel(), tiles()[3].ravel()], axis=1)
    assert len(pairs.T) == len(set(pairs[0])) == 21


def test_a_model_of_instances_shows_its_objects_and_continues_from_an_accepted_mask(
    benches, tmp_path
):
    bench = open_tiles(benches, tmp_path)
    bench.process.found = tiles()
    bench.runner.load_model(fakes.write_model(tmp_path / "cells.keras", INSTANCES))
    finish(bench)
    np.testing.assert_array_equal(bench.image.masks.objects, tiles())
    assert bench.image.masks.corrected.count == 20
    bench.accept(Plane(0, 2))
    bench.activity.attempt(bench.runner.train)  # It stops once, for a loaded model.
    task = run(bench, tiles())
    assert task.start
    np.testing.assert_array_equal(task.labels[0].objects[2], tiles()[2])
