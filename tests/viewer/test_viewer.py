import sys
import time

import numpy as np
import psutil
import pytest

from blr_keras import data
from blr_keras.viewer.painting import rounds, workbench
from blr_keras.viewer.painting.drawing import Plane
from tests import processes, tiny
from tests.data import samples
from tests.data.kinds import write
from tests.viewer.conftest import NO_DISPLAY


def wait(until, seconds=300):
    """Lets the window work until something holds."""
    from qtpy.QtWidgets import QApplication

    end = time.monotonic() + seconds
    while not until():
        assert time.monotonic() < end
        QApplication.processEvents()
        time.sleep(0.01)


def finish(controls):
    wait(lambda: not controls.bench.is_busy and controls.buttons["Run"].isEnabled())
    return controls.message.text()


def listed(controls, count):
    wait(lambda: controls.slices.count() == count, seconds=20)
    return [controls.slices.item(row).text() for row in range(count)]


def paint_boxes(canvas, frame, truth):
    canvas.go_to(Plane(0, frame))
    for id_ in tiny.IDS[1:]:
        rows, columns = np.nonzero(truth[frame] == id_)
        corners = [(0, 0), (0, -1), (-1, -1), (-1, 0)]
        canvas.paint.paint_polygon([(frame, rows[r], columns[c]) for r, c in corners], id_)


def training():
    return [p for p in psutil.Process().children() if "blr_keras.processes" in str(p.cmdline())]


def test_paint_run_cancel_correct_run_again_and_save(viewers, tmp_path, monkeypatch, command):
    from qtpy.QtWidgets import QFileDialog

    truth, clip = tiny.clip()[1], tmp_path / "input"
    tiny.write_clip(tmp_path)
    _, controls = viewers()
    controls.open(clip)
    wait(lambda: controls.canvas)
    canvas, press = controls.canvas, {name: b.click for name, b in controls.buttons.items()}
    press["Run"]()
    assert "Nothing is labelled" in controls.message.text()
    for frame in (1, 4):
        paint_boxes(canvas, frame, truth)
    assert listed(controls, 2) == [f"frame {i} (frame {i}): whole mask" for i in (1, 4)]

    press["Run"]()
    wait(lambda: np.any(canvas.masks.data))
    assert np.mean(np.asarray(canvas.masks.data) == truth) > 0.85  # Carried, before any training.
    press["Cancel"]()
    assert finish(controls) == "Cancelled." and not training()

    press["Run"]()
    wait(lambda: "left" in controls.progress.text() or not controls.bench.is_busy)
    assert "left" in controls.progress.text()
    assert finish(controls).startswith("Done. From the validation slices")
    first = np.asarray(canvas.masks.data)
    assert np.mean(first == truth) > 0.95
    np.testing.assert_array_equal(canvas.paint.data.any(axis=(1, 2)), [0, 1, 0, 0, 1, 0])

    press["Next slice to check"]()
    frame = canvas.plane.position
    canvas.paint.brush_size = 1
    canvas.paint.paint((frame, 13, 0), 3)
    assert f"frame {frame} (frame {frame}): scribbles" in listed(controls, 3)
    press["Accept mask"]()
    assert all(text.endswith("whole mask") for text in listed(controls, 3))
    corrected = first[frame].copy()
    corrected[13, 0] = 3
    monkeypatch.setattr(rounds, "_STEPS_AGAIN", 0.01)
    press["Run"]()
    assert finish(controls).startswith("Done.")
    np.testing.assert_array_equal(canvas.masks.data[frame], corrected)

    saved = tmp_path / "saved"
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(saved), ""))
    press["Save"]()
    assert finish(controls) == f"Saved in {saved}."
    press["Save"]()
    assert "is not empty" in controls.message.text()
    assert f"--init_from={saved / 'start.keras'}" in (saved / "train.flags").read_text()
    (tmp_path / "kept").rename(tmp_path / "gone")
    command("train", f"--flagfile={saved / 'train.flags'}", f"--output_dir={tmp_path / 'again'}")
    again = {path.name for path in (tmp_path / "again").iterdir()}
    assert {path.name for path in saved.iterdir()} == {*again, "labels", "start.keras"}
    for folder in (saved, tmp_path / "again"):
        masks = data.read_labels(folder / "masks", controls.bench.source)
        np.testing.assert_array_equal(samples.label_ids(masks, truth.shape), canvas.masks.data)


def test_a_crash_in_training_is_a_message_and_loses_no_paint(viewers, tmp_path):
    tiny.write_clip(tmp_path)
    source, truth = data.open_volume(tmp_path / "input"), tiny.clip()[1]
    _, controls = viewers(workbench.Workbench(source))
    paint_boxes(controls.canvas, 2, truth)
    controls.canvas.go_to(Plane(0, 5))
    controls.buttons["Slice is empty"].click()
    controls.buttons["Run"].click()
    wait(training)
    training()[0].kill()
    assert finish(controls).startswith("Training was killed")
    controls.open(source.path)
    wait(lambda: "open in a viewer already" in controls.message.text(), seconds=20)

    next((tmp_path / "kept").glob("*/owner")).write_text("1 0")  # As if the viewer had died too.
    _, later = viewers(workbench.Workbench(source))
    assert [text.split(": ")[1] for text in listed(later, 2)] == ["whole mask", "empty"]
    np.testing.assert_array_equal(later.canvas.paint.data[2], truth[2])


def test_a_scan_shows_upright_and_to_scale_with_its_labels_on_their_slices(viewers, tmp_path):
    volume, truth = samples.noise((8, 10, 6)), np.zeros((8, 10, 6), np.uint8)
    truth[2:6, 3:8, 4] = 5
    for name, values in (("scan", volume), ("labels", truth)):
        samples.write_nifti(tmp_path / f"{name}.nii.gz", values)  # Its axes point A, L and S.
    rules = data.LabelRules(blank_is_unlabelled=True)
    opened = workbench.open_files(tmp_path / "scan.nii.gz", tmp_path / "labels.nii.gz", rules)
    viewer, controls = viewers(workbench.Workbench(*opened))
    canvas = controls.canvas
    assert (listed(controls, 1), canvas.plane) == (["z 4: whole mask"], Plane(2, 4))
    np.testing.assert_array_equal(canvas.paint.data, truth)
    for layer in viewer.layers:
        np.testing.assert_allclose(layer.scale, [1.5, 2, 3])
    assert viewer.dims.displayed == (0, 1)
    assert viewer.scene.camera.orientation2d == ("up", "right")

    canvas.go_to(Plane(1, 1))
    assert viewer.dims.displayed == (2, 0)
    assert viewer.scene.camera.orientation2d == ("up", "left")
    controls.scribbles.click()
    controls.buttons["Background brush"].click()
    canvas.paint.paint((6, 1, 1), canvas.paint.selected_label)
    assert listed(controls, 2)[0] == "y 1: scribbles"
    canvas.paint.undo()
    assert listed(controls, 1) == ["z 4: whole mask"]
    controls.scribbles.click()
    canvas.paint.paint((6, 1, 1), 5)
    assert listed(controls, 2)[0] == "y 1: whole mask"

    samples.write_nifti(tmp_path / "others.nii.gz", np.roll(truth, -2, axis=2))
    controls.load_labels(tmp_path / "others.nii.gz")
    assert listed(controls, 1) == ["z 2: whole mask"]


def test_one_input_after_another_opens_and_a_bad_file_is_a_message(viewers, tmp_path):
    viewer, controls = viewers()
    for kind in (".mkv", ".dicom", ".sgy", ".zarr"):
        (folder := tmp_path / f"a{kind}").mkdir()
        path, before = write(folder, kind, samples.noise((5, 16, 20))), controls.canvas
        controls.open(path)
        wait(lambda before=before: controls.canvas is not before, seconds=60)
        assert [layer.name for layer in viewer.layers] == ["Input", "Masks", "Paint"]
        shown = np.reshape(viewer.layers["Input"].data, controls.bench.source.shape)
        np.testing.assert_array_equal(shown, data.open_volume(path).read())
    (tmp_path / "<b>.npy").write_text("no array")
    controls.open(tmp_path / "<b>.npy")
    wait(lambda: "<b>.npy cannot be read" in controls.message.text(), seconds=20)
    assert len(viewer.layers) == 3


def test_the_plugin_menu_has_the_controls(viewers):
    viewer, controls = viewers()
    assert type(viewer.window.add_plugin_dock_widget("blr-keras")[1]) is type(controls)


OPEN_AND_CLOSE = """
import sys, napari
from qtpy.QtCore import QTimer
from blr_keras.cli.main import main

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
    assert output.split() == ["Input", "Masks", "Paint", "False"] and "Traceback" not in errors


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux names its display")
def test_without_a_display_the_command_says_so(command, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    assert "There is no display" in command("view", status=1).err
