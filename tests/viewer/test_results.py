"""The last touches to a result, its objects, and the runs before it."""

import csv

import numpy as np
import pytest
import tifffile

from blr_keras.errors import InputError
from blr_keras.pipeline.clean_up import CleanUp
from blr_keras.viewer.painting.classes import BACKGROUND
from blr_keras.viewer.painting.snapshot import Plane
from blr_keras.viewer.projects import export
from tests.viewer import fakes
from tests.viewer.fakes import OBJECT, finish, stroke

SHAPE = (20, 40, 150)
CENTRES = (10, 12, 12), (10, 12, 25), (10, 28, 60)  # The first two balls touch.


def balls(radius=7):
    squares = [np.square(np.indices(SHAPE).T - centre).sum(axis=-1).T for centre in CENTRES]
    return np.min(squares, axis=0) <= radius**2


def run(bench, found=None):
    bench.process.found = found
    bench.runner.train()
    return finish(bench)


def scribble_and_run(bench):
    stroke(bench.image.drawing, Plane(0, 10), np.s_[12, 8:28], OBJECT)
    stroke(bench.image.drawing, Plane(0, 10), np.s_[38, 5:50], BACKGROUND)
    run(bench)
    return bench


@pytest.fixture
def counting(benches, tmp_path):
    """A workbench after a run on scribbles across the balls, whose class is one of objects."""
    np.save(tmp_path / "balls.npy", 200 * balls().astype(np.uint8))
    bench = benches(tmp_path / "balls.npy")
    bench.count_objects(OBJECT)
    return scribble_and_run(bench)


def at_centres(bench):
    return [int(bench.image.masks.objects[centre]) for centre in CENTRES]


def test_touching_objects_are_told_apart_and_a_join_outlasts_runs_until_it_is_erased(counting):
    masks = counting.image.masks
    assert sorted(at_centres(counting)) == [1, 2, 3] and masks.corrected.count == 3
    counting.join_objects((10, 12, 17), axis=0)
    for found in (balls(), np.roll(balls(), 2, axis=1)):
        first, second, third = at_centres(counting)
        assert first == second != third and masks.corrected.count == 2
        run(counting, found)
    counting.image.drawing.clear(Plane(0, 10))
    assert masks.corrected.count == 3


def test_a_removed_object_leaves_its_neighbour_and_no_shell_after_the_next_run(counting):
    masks, before = counting.image.masks, np.asarray(counting.image.masks.objects)
    counting.remove_object(CENTRES[0])
    np.testing.assert_array_equal(masks.objects, before * (before != before[CENTRES[0]]))
    counting.remove_object(CENTRES[2])
    run(counting, balls() | np.roll(balls(), 2, axis=2))  # It finds them again, and larger.
    assert not masks.numbers[:, :, 45:].any() and masks.corrected.count == 1
    # Thousands of voxels would outweigh the scribbles, and the network would miss every ball.
    assert np.count_nonzero(fakes.to_ids(counting.process.tasks[-1].labels[0], SHAPE) == 0) < 100
    counting.image.drawing.undo()
    assert masks.corrected.count == 2
    stroke(counting.image.drawing, Plane(0, 10), CENTRES[0][1:], 0)
    assert masks.corrected.count == 3


def test_a_stroke_extends_the_object_that_it_touches_and_elsewhere_is_a_new_one(counting):
    drawing, masks = counting.image.drawing, counting.image.masks
    stroke(drawing, Plane(0, 10), np.s_[28, 60:90], OBJECT)
    assert masks.objects[10, 28, 89] == at_centres(counting)[2] and masks.corrected.count == 3
    for plane, where in ((Plane(0, 3), np.s_[5:9, 100:110]), (Plane(1, 6), np.s_[4:8, 100:110])):
        stroke(drawing, plane, where, OBJECT)
    assert masks.objects[3, 8, 100] == masks.objects[7, 6, 109] == masks.corrected.count == 4


@pytest.mark.parametrize(("axes", "frames"), [("ZYX", 20), ("TYX", 1)])
def test_all_that_touches_is_removed_however_long_but_only_on_one_frame(
    benches, tmp_path, axes, frames
):
    found = balls()
    found[:, 2, :] = True
    tifffile.imwrite(
        tmp_path / "a.tif", 200 * found.astype(np.uint8), imagej=True, metadata={"axes": axes}
    )
    bench = scribble_and_run(benches(tmp_path / "a.tif"))
    bench.remove_object((4, 2, 0))
    assert np.count_nonzero(found & (np.asarray(bench.image.masks.numbers) == 0)) == frames * 150
    with pytest.raises(InputError, match="no object at that place"):
        bench.remove_object((4, 2, 0))


@pytest.mark.parametrize("has_further_class", [False, True])
def test_the_export_holds_the_objects_that_show(counting, tmp_path, has_further_class):
    drawing, out = counting.image.drawing, tmp_path / "out"
    counting.project.classes.change(OBJECT, name="ball")
    stroke(drawing, Plane(0, 1), np.s_[3, 100:102], OBJECT)  # It is small, but labelled.
    if has_further_class:
        for rows in (np.s_[3:5], np.s_[8:10]):
            stroke(drawing, Plane(0, 3), (rows, np.s_[120:130]), 3)
    shown = np.asarray(counting.image.masks.objects)
    counting.export(out, export.Options(CleanUp(min_size=50), mesh=".obj"))
    finish(counting)
    np.testing.assert_array_equal(
        np.load(out / ("objects" if has_further_class else "masks") / "balls.npy"), shown
    )
    if has_further_class:
        np.testing.assert_array_equal(
            np.load(out / "masks/balls.npy"), (shown > 0) + 2 * (drawing.values == 3)
        )
    with (out / "objects.csv").open(encoding="utf-8-sig") as file:
        rows = [(int(x["object"]), x["class"], int(x["voxels"])) for x in csv.DictReader(file)]
    expected = [(n, "ball", np.count_nonzero(shown == n)) for n in range(1, 5)]
    assert rows == expected + [(5, "2", 20), (6, "2", 20)] * has_further_class
    assert (out / "meshes/balls.obj").read_text().count("\no object_") == len(rows)


def test_a_run_continues_from_the_one_that_the_user_went_back_to(bench):
    for _ in range(2):
        run(bench)
    first = bench.project.runs[0]
    first.model.write_bytes(b"the first")
    bench.go_to_run(first)
    run(bench)
    assert bench.process.tasks[-1].start.read_bytes() == b"the first"
    assert [each.title for each in bench.project.runs] == [f"Run {n} (auto)" for n in (1, 2, 3)]


def test_a_class_stays_as_long_as_a_run_that_predicts_it(bench):
    stroke(bench.image.drawing, Plane(0, 1), np.s_[5, 5:10], 3)
    run(bench)
    bench.image.drawing.undo()
    run(bench)
    with pytest.raises(InputError, match=r"Run 1 \(auto\) predicts Class 2"):
        bench.remove_class(3)
    bench.remove_other_runs()
    bench.remove_class(3)
    assert [each.name for each in (bench.project.path / "runs").iterdir()] == ["0002"]


def test_save_as_passes_on_no_earlier_run_of_an_image_that_was_removed(bench, tmp_path):
    run(bench)
    bench.add([fakes.write_stack(tmp_path / "private.tif", 1)])
    finish(bench)
    run(bench)
    bench.remove_image("private")
    run(bench)
    bench.save_as(tmp_path / "project")
    assert "It lacks Run 2 (auto)" in finish(bench) and len(bench.project.runs) == 2
    assert not list((tmp_path / "project").rglob("private*"))
