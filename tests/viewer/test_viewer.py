"""What only a real window can show. The logic is tested without one."""

import sys
import types

import numpy as np
import pytest

from blr_keras import data
from blr_keras.viewer.painting.snapshot import Plane
from blr_keras.viewer.projects import store
from tests import processes, tiny
from tests.data import samples
from tests.data.kinds import write
from tests.viewer import fakes
from tests.viewer.conftest import NO_DISPLAY

LAYERS = ["Input", "Uncertainty", "Masks", "Paint", "Objects", "Compared run"]


def finish(controls):
    controls.bench.poll(wait=True)
    controls.tick()
    assert not controls.error.text()


def texts(widget):
    return [widget.item(row).text() for row in range(widget.count())]


def listed(controls):
    controls.tick()
    return texts(controls.labelling.slices)


def pick_class(controls, row):
    classes = controls.labelling.classes
    classes.setCurrentRow(row)
    classes.itemClicked.emit(classes.item(row))


def choose(controls, button, *entries):
    menu = controls.buttons[button].menu()
    menu.aboutToShow.emit()
    for entry in entries:
        (action,) = (each for each in menu.actions() if each.text() == entry)
        menu = action.menu()
    action.trigger()
    finish(controls)


def test_scribble_run_accept_undo_and_export_twice(viewers, tmp_path, monkeypatch):
    from qtpy.QtWidgets import QFileDialog

    _, controls = viewers(store.open_path(fakes.write_stack(tmp_path / "a.tif")))
    canvas, press = controls.canvas, {name: b.click for name, b in controls.buttons.items()}
    assert controls.opening.images.currentText() == "a.tif (0 labelled slices)"
    press["Run"]()
    assert "Nothing is labelled" in controls.error.text()
    canvas.paint.paint((3, 5, 6), canvas.paint.selected_label)
    assert listed(controls) == ["z 3: scribbles"] and not controls.error.text()
    controls.labelling.classes.item(1).setText("<b>cell</b>")
    assert texts(controls.labelling.classes) == ["Background", "<b>cell</b>"]

    pick_class(controls, 0)
    assert canvas.paint.selected_label == 1
    canvas.paint.paint((3, 12, 6), canvas.paint.selected_label)
    canvas.paint.selected_label = 65535  # The first masks must not need to hold the brush's label.
    press["Run"]()
    finish(controls)
    canvas.masks.events.data(value=canvas.masks.data)  # napari then casts that label to their type.
    pick_class(controls, 0)
    truth = fakes.blobs()[1]
    assert canvas.masks.get_value(canvas.masks.data_to_world((3, 5, 6)), world=True) == 2
    np.testing.assert_array_equal(canvas.masks.data, 2 * truth)
    controls.checking.uncertainty.click()
    assert canvas.uncertainty.visible and np.max(canvas.uncertainty.data) == 7

    canvas.go_to(Plane(0, 4))
    canvas.paint.paint((4, 12, 6), canvas.paint.selected_label)
    press["Accept mask"]()
    assert listed(controls)[1] == "z 4: whole mask" and controls.labelling.whole.isChecked()
    canvas.paint.undo()
    assert listed(controls)[1] == "z 4: scribbles" and not controls.labelling.whole.isChecked()
    assert np.count_nonzero(canvas.paint.data[4]) == 1

    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *given, **_: (given[2], ""))
    for name in ("a-export", "a-export-2"):
        press["Export…"]()
        finish(controls)
        assert (tmp_path / name / "objects.csv").exists()


def test_clicks_remove_and_join_objects_and_runs_are_compared(viewers, tmp_path):
    viewer, controls = viewers(store.open_path(fakes.write_stack(tmp_path / "a.tif")))
    canvas, step, truth = controls.canvas, controls.checking, fakes.blobs()[1]

    def click(voxel, moved=0):
        position = canvas.paint.data_to_world(voxel)
        event = types.SimpleNamespace(type="mouse_press", button=1, position=position, pos=(0, 0))
        next(drag := viewer.mouse_drag_callbacks[-1](viewer, event))
        event.type, event.pos = "mouse_release", (moved, 0)
        next(drag, None)
        assert not controls.error.text()

    for number, voxel in ((1, (2, 12, 15)), (2, (2, 5, 6))):
        canvas.paint.paint(voxel, number)
    for controls.bench.process.found in (~truth, truth):
        controls.buttons["Run"].click()
        finish(controls)
    controls.labelling.objects.click()
    finish(controls)
    assert step.count.text() == "2 objects"
    step.joining.click()
    click((3, 13, 1), moved=20)
    assert step.count.text() == "2 objects" and canvas.paint.mode == "pan_zoom"
    click((3, 13, 1))
    assert step.count.text() == "1 object"
    controls.buttons["Undo"].click()
    step.removing.click()
    click((3, 5, 6))
    assert (
        np.argwhere(canvas.objects.data).tolist() == [[3, 13, 1]] and not step.joining.isChecked()
    )
    pick_class(controls, 1)
    assert not step.removing.isChecked()

    for box, index, shown in ((step.compared, 1, ~truth), (step.run, 0, truth)):
        box.setCurrentIndex(index)
        box.activated.emit(index)
        np.testing.assert_array_equal(canvas.compared.data, 2 * shown)
    assert (step.run.currentText(), step.compared.currentText()) == (
        "Run 1 (auto)",
        "Against Run 2 (auto)",
    )


def test_layers_that_are_open_in_napari_share_their_slices_with_ours(viewers, tmp_path):
    from blr_keras.viewer.panel import layers

    viewer, controls = viewers()
    (theirs,) = viewer.open(fakes.write_stack(tmp_path / "a.tif"), plugin="napari")
    controls.bench.open(tmp_path / "a.tif")
    finish(controls)
    assert viewer.dims.nsteps == fakes.SHAPE
    viewer.dims.set_current_step(0, 4)
    assert round(theirs.world_to_data(viewer.dims.point)[0]) == controls.canvas.plane.position == 4
    controls.canvas.paint.paint((4, 5, 6), 2)
    assert controls.canvas.paint.get_value(theirs.data_to_world((4, 5, 6)), world=True) == 2

    assert layers.to_array_image(theirs).scale is None  # That scale is only lent.

    volume, truth = fakes.blobs(1)
    place = {"scale": (3, 0.2, 0.2), "translate": (30, 0, 0), "units": "nm"}
    viewer.add_image(volume[:5], name="b", **place)
    viewer.add_labels(7 * truth[:5] * (np.arange(5) == 2)[:, None, None], name="drawn", **place)
    choose(controls, "Add image", "Layer", "b")
    choose(controls, "Load labels", "Layer", "drawn")
    source, paint = controls.bench.image.source, controls.canvas.paint
    assert (source.geometry.spacing, source.geometry.unit, viewer.dims.nsteps) == (
        (3, 0.2, 0.2),
        "nm",
        (5, 16, 20),
    )
    np.testing.assert_allclose(paint.data_to_world((1, 1, 1)), (33, 0.2, 0.2))
    assert listed(controls) == ["z 2: whole mask"]
    assert texts(controls.labelling.classes)[-1] == "Class 7"

    path = controls.bench.project.path
    viewer.window.remove_dock_widget(controls)
    _, from_menu = viewer.window.add_plugin_dock_widget("blr-keras")
    from_menu.bench.open(path)
    finish(from_menu)
    assert listed(from_menu) == ["z 2: whole mask"]
    assert [layer.name for layer in viewer.layers][3:] == LAYERS
    from_menu.bench.close()


def test_a_scan_shows_upright_and_to_scale_and_other_images_follow_it(viewers, tmp_path):
    volume, truth = samples.noise((8, 10, 6)), np.zeros((8, 10, 6), np.uint8)
    truth[2:6, 3:8, 4] = 5
    for name, values in (("scan", volume), ("labels", truth)):
        samples.write_nifti(tmp_path / f"{name}.nii.gz", values)  # Its axes point A, L and S.
    rules = data.LabelRules(blank_is_unlabelled=True)
    opened = store.open_path(tmp_path / "scan.nii.gz", tmp_path / "labels.nii.gz", rules)
    viewer, controls = viewers(opened)
    canvas = controls.canvas
    assert (listed(controls), canvas.plane) == (["z 4: whole mask"], Plane(2, 4))
    np.testing.assert_array_equal(canvas.paint.data, 2 * (truth > 0))
    for layer in viewer.layers:
        np.testing.assert_allclose(layer.scale, [1.5, 2, 3])
    assert (viewer.dims.displayed, viewer.scene.camera.orientation2d) == ((0, 1), ("up", "right"))
    canvas.go_to(Plane(1, 1))
    assert (viewer.dims.displayed, viewer.scene.camera.orientation2d) == ((2, 0), ("up", "left"))
    canvas.paint.paint((6, 1, 1), 1)
    assert listed(controls)[0] == "y 1: scribbles"
    controls.labelling.whole.click()
    assert listed(controls)[0] == "y 1: empty"

    controls.bench.add([path := write(tmp_path, ".mkv", samples.noise((5, 16, 20)))])
    finish(controls)
    assert [layer.name for layer in viewer.layers] == LAYERS
    shown = np.reshape(viewer.layers["Input"].data, controls.bench.image.source.shape)
    np.testing.assert_array_equal(shown, data.open_volume(path).read())
    (tmp_path / "<b>.npy").write_text("no array")
    controls.bench.add([tmp_path / "<b>.npy"])
    controls.bench.poll(wait=True)
    controls.tick()
    assert "<b>.npy cannot be read" in controls.error.text() and len(viewer.layers) == len(LAYERS)


OPEN_AND_CLOSE = """
import sys, napari
from qtpy.QtCore import QTimer
from blr_keras.cli.main import main
from blr_keras.viewer.running.process import TrainingProcess

TrainingProcess.warm_up = lambda _: None

def close():
    print(*[layer.name for layer in napari.current_viewer().layers], "tensorflow" in sys.modules)
    napari.qt.get_qapp().quit()

run = napari.run
napari.run = lambda: (QTimer.singleShot(0, close), run())
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.skipif(NO_DISPLAY, reason="there is no display; try xvfb-run -a make test")
def test_the_command_opens_a_window_without_tensorflow(tmp_path):
    flags, env = tiny.write_clip(tmp_path), {"XDG_DATA_HOME": str(tmp_path)}
    output, errors = processes.python("-c", OPEN_AND_CLOSE, "view", *flags, env=env)
    assert output.split() == " ".join([*LAYERS, "False"]).split() and "Traceback" not in errors


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux names its display")
def test_without_a_display_the_command_says_so(command, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    assert "There is no display" in command("view", status=1).err
