import csv
import json
import os
import shutil

import numpy as np
import pytest
import tifffile

from blr_keras import data
from blr_keras.errors import InputError
from blr_keras.pipeline.clean_up import CleanUp
from blr_keras.viewer.painting.snapshot import Kind, Plane
from blr_keras.viewer.projects import export, store
from blr_keras.viewer.projects.images import ArrayImage
from tests import processes
from tests.data import samples
from tests.viewer import fakes
from tests.viewer.fakes import OBJECT, finish, stroke


def kinds(bench):
    return {plane: each.kind for plane, each in bench.image.drawing.snapshot.slices.items()}


def write_labels(path, position):
    ids = np.zeros(fakes.SHAPE, np.uint8)
    ids[position, 3:9, 4:12] = 1
    np.save(path, ids)
    return path


def test_the_input_alone_brings_back_the_work_since_labels_were_loaded(bench, benches, tmp_path):
    bench.load_labels(write_labels(tmp_path / "labels.npy", 4))
    assert finish(bench) == "Loaded 1 labelled slice: see the list."
    stroke(bench.image.drawing, Plane(0, 0), np.s_[5, 5:10], OBJECT)
    bench.project.recipe = "quick"
    bench.close()
    later = benches(tmp_path / "a.tif")
    assert [(p.position, kind) for p, kind in kinds(later).items()] == [
        (0, Kind.SCRIBBLES),
        (2, Kind.SCRIBBLES),
        (4, Kind.WHOLE),
    ]
    assert later.project.recipe == "quick" and "latest work" in later.activity.status.text


def test_other_labels_on_the_command_line_start_a_project_and_hide_none(bench, tmp_path):
    first, rules = bench.project.path, data.LabelRules(blank_is_unlabelled=True)
    bench.close()
    os.utime(first / "project.json", (0, 0))
    paths = []
    for labels in (write_labels(tmp_path / "labels.npy", 2), tmp_path / "labels.npy", None):
        project, note = store.open_path(tmp_path / "a.tif", labels, rules)
        project.close()
        paths.append(project.path)
        assert "also in another project" in note
    assert [each.path for each in store.list_projects()] == [*set(paths), first]


def test_exported_labels_come_back_as_scribbles_with_their_names(bench, benches, tmp_path):
    bench.project.classes.change(OBJECT, name="<b>cell</b>", colour=b"\x10\xc0\x30")
    bench.runner.train()
    finish(bench)
    bench.export(tmp_path / "out", export.Options())
    finish(bench)
    other = benches(fakes.write_stack(tmp_path / "b.tif"))
    other.load_labels(tmp_path / "out" / "labels")
    finish(other)
    assert other.image.drawing.snapshot == bench.image.drawing.snapshot
    assert [each.title for each in other.project.classes] == ["Background", "<b>cell</b>"]


def test_a_project_can_be_moved_and_needs_nothing_outside(bench, benches, tmp_path, user_data):
    bench.add([fakes.write_stack(tmp_path / "b.tif", 1)])
    finish(bench)
    bench.project.classes.change(OBJECT, name="cell")
    bench.runner.train()
    finish(bench)
    bench.save_as(tmp_path / "project")
    finish(bench)
    bench.add([fakes.write_stack(tmp_path / "c.tif", 2), tmp_path / "b.tif"])
    finish(bench)
    stroke(bench.image.drawing, Plane(1, 3), np.s_[2, 5:10], OBJECT)
    drawn = {name: image.drawing.snapshot for name, image in bench.project.images.items()}
    assert [each.path for each in store.list_projects()] == [tmp_path / "project"]
    bench.close()

    (tmp_path / "project").rename(tmp_path / "moved")
    assert "no longer at" in benches(tmp_path / "a.tif").activity.status.text
    for name in "abc":
        (tmp_path / f"{name}.tif").unlink()
    later = benches(tmp_path / "moved")
    assert {name: x.drawing.snapshot for name, x in later.project.images.items()} == drawn
    assert (later.image.name, later.project.classes[OBJECT].name) == ("b", "cell")
    np.testing.assert_array_equal(later.image.masks.numbers, OBJECT * fakes.blobs(1)[1])
    later.export(tmp_path / "out", export.Options())
    assert "c has no masks" in finish(later) and "latest paint" in finish(later)
    flags = (tmp_path / "out/run/train.flags").read_text().splitlines()
    assert flags[:2] == [
        f"--input={tmp_path / 'moved/images/a/a.tif'}",
        f"--labels={tmp_path / 'out/run/labels/a'}",
    ]


@pytest.mark.parametrize("shape", [(5, 16, 20), (3, 4, 3), (16, 20), (5, 16, 20, 4), (16, 20, 3)])
def test_a_layer_without_a_file_is_stored_with_its_scale(benches, shape):
    values, is_colour = samples.noise(shape), shape[-2:] in ((20, 4), (20, 3))
    scale = (2.0, 0.5, 0.25)[-(len(shape) - is_colour) :]
    bench = benches()
    bench.add([ArrayImage("../a: b", values, is_colour, scale, "µm")])
    finish(bench)
    source = bench.image.source
    assert source.path.parent.parent == bench.project.path / "images"
    assert (source.geometry.spacing or source.geometry.pixel_size, source.geometry.unit) == (
        scale,
        "µm",
    )
    expected = values[..., :3] if is_colour else values
    np.testing.assert_array_equal(source.read().squeeze(), expected)


def test_several_images_start_a_project_at_once(benches, tmp_path):
    bench = benches()
    bench.add([fakes.write_stack(tmp_path / f"{name}.tif") for name in "abc"])
    finish(bench)
    assert (list(bench.project.images), bench.image.name) == (["a", "b", "c"], "c")


def test_a_time_series_is_learnt_along_time_wherever_it_is_painted(benches, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", fakes.blobs()[0], imagej=True, metadata={"axes": "TYX"})
    bench = benches(tmp_path / "a.tif")
    for number in (1, OBJECT):
        stroke(bench.image.drawing, Plane(1, 3 * number), np.s_[1:4, 5:10], number)
    bench.runner.train()
    finish(bench)
    assert bench.process.tasks[0].labels[0].axis == 0


def test_an_export_has_the_clean_up_the_table_and_the_mesh(bench, tmp_path):
    bench.runner.train()
    finish(bench)
    bench.project.classes.change(OBJECT, name="named after the run")
    bench.export(tmp_path / "out", export.Options(CleanUp(min_size=2), mesh=".stl"))
    assert finish(bench) == f"Exported to {tmp_path / 'out'}."
    with (tmp_path / "out/objects.csv").open(encoding="utf-8-sig") as file:
        (row,) = csv.DictReader(file)
    assert (row["class"], row["volume"], row["unit"]) == ("named after the run", "960", "µm³")
    assert data.open_volume(tmp_path / "out/masks/a.tif").read().sum() == 4 * 6 * 8
    assert (tmp_path / "out/meshes/a.stl").stat().st_size > 1000
    with pytest.raises(InputError, match="Name a new folder"):
        bench.export(tmp_path / "out", export.Options())


def test_a_second_export_is_offered_beside_the_first(bench, tmp_path):
    (tmp_path / "results").mkdir()
    assert bench.suggest_folder("export") == tmp_path / "a-export"
    bench.export(tmp_path / "results/a-export", export.Options())
    finish(bench)
    assert bench.suggest_folder("export") == tmp_path / "results/a-export-2"


def test_an_error_goes_with_the_next_stroke_or_action(bench):
    for then in (
        lambda: stroke(bench.image.drawing, Plane(0, 1), np.s_[5, 5:10], OBJECT),
        lambda: bench.activity.attempt(bench.project.classes.add),
    ):
        bench.poll()
        bench.activity.attempt(bench.next_to_check)
        bench.poll()
        assert bench.activity.error.startswith("Run first")
        then()
        bench.poll()
        assert not bench.activity.error


def test_a_project_that_is_moved_while_open_says_so_until_it_is_back(bench, tmp_path):
    path = bench.project.path
    path.rename(tmp_path / "away")
    bench.poll(wait=True)
    assert "Not saved" in bench.save_error and not path.exists()
    bench.activity.attempt((path / "paint").mkdir)
    assert "move that back" in bench.activity.error
    bench.activity.error = ""
    (tmp_path / "away").rename(path)
    finish(bench)


def test_a_project_that_is_open_damaged_or_newer_is_refused(bench, tmp_path):
    path = bench.project.path
    with pytest.raises(InputError, match="open in a viewer already"):
        store.open_path(tmp_path / "a.tif")
    bench.close()
    (path / "paint/a.npz").write_text("no archive")
    with pytest.raises(InputError, match=r"a\.npz cannot be read"):
        store.open_path(path)
    (path / "project.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="newer blr_keras"):
        store.open_path(path)


def test_a_closed_project_takes_no_stroke_that_nothing_would_save(bench):
    drawing = bench.image.drawing
    bench.close()
    with pytest.raises(InputError, match="project is closed"):
        stroke(drawing, Plane(0, 1), np.s_[5, 5:10], OBJECT)


def test_a_missing_image_is_named_and_the_others_open(bench, benches, tmp_path):
    bench.add([fakes.write_stack(tmp_path / "b.tif", 1)])
    finish(bench)
    bench.close()
    (tmp_path / "b.tif").unlink()
    later = benches(tmp_path / "a.tif")
    with pytest.raises(InputError, match=r"b\.tif does not exist"):
        later.select("b")
    later.remove_image("b")
    assert list(later.project.images) == ["a"]


def test_a_class_in_use_stays_and_a_new_label_number_gets_a_class(bench):
    with pytest.raises(InputError, match="Class 1 is painted on a"):
        bench.remove_class(OBJECT)
    stroke(bench.image.drawing, Plane(0, 1), np.s_[5, 5:10], 5)
    bench.poll()
    assert [each.title for each in bench.project.classes] == ["Background", "Class 1", "Class 4"]


def open_stored(benches, tmp_path, version):
    shutil.copytree(processes.ROOT / f"tests/fixtures/format_{version}/project", tmp_path / "it")
    return benches(tmp_path / "it")


def test_the_stored_project_of_format_4_has_its_runs_objects_and_joins(benches, tmp_path):
    bench = open_stored(benches, tmp_path, 4)
    project, drawn, masks = bench.project, bench.image.drawing.snapshot, bench.image.masks
    assert [each.title for each in project.runs] == ["Run 1 (quick)", "Run 2 (quick)"]
    assert project.run == project.runs[0] and project.classes.counted == OBJECT
    assert np.unique(drawn.get_outlines(Plane(0, 2), OBJECT)).tolist() == [0, 7, 9]
    assert len(drawn.removals) == 1 and [0, 13, 8] in drawn.removals[0].list_voxels().tolist()
    assert len(drawn.joins) == 1 and masks.objects[3, 13, 1] == masks.objects[3, 5, 6] > 0
    assert np.mean((np.asarray(masks.numbers) == OBJECT) == fakes.blobs()[1]) > 0.95


def test_the_stored_project_of_format_3_opens_whole(benches, tmp_path):
    bench = open_stored(benches, tmp_path, 3)
    assert kinds(bench) == {
        Plane(0, 2): Kind.WHOLE,
        Plane(0, 5): Kind.EMPTY,
        Plane(1, 12): "scribbles",
    }
    assert (bench.project.classes[OBJECT].name, bench.project.recipe) == ("box", "quick")
    volume, truth = fakes.blobs()
    np.testing.assert_array_equal(bench.image.source.read()[..., 0], volume)
    np.testing.assert_array_equal(bench.image.drawing.values[2] == OBJECT, truth[2])
    assert np.mean((np.asarray(bench.image.masks.numbers) == OBJECT) == truth) > 0.95
    bench.runner.train()
    finish(bench)
    assert bench.process.tasks[0].start
    bench.close()
    assert len(benches(tmp_path / "it").project.runs) == 2
