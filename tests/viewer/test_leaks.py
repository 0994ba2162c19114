"""A project passes on nothing but its images, and reads nothing outside itself unasked."""

import json
import shutil

import h5py
import nrrd
import numpy as np
import pytest
import zarr
from PIL import Image

from blr_keras.viewer.projects import export, store
from blr_keras.viewer.projects.outside import OutsideError
from tests.data import samples
from tests.data.kinds import KINDS, write
from tests.viewer import fakes
from tests.viewer.fakes import finish

SECRET = b"Jane Roe, born 1970"
VOLUME = samples.noise(fakes.SHAPE)


def holds_secret(folder):
    return [x.name for x in folder.rglob("*") if x.is_file() and SECRET in x.read_bytes()]


def save_and_check(bench, tmp_path):
    expected = bench.image.source.read()
    bench.save_as(tmp_path / "project")
    assert "only links" not in finish(bench)
    shutil.rmtree(tmp_path / "data")
    np.testing.assert_array_equal(bench.image.source.read(), expected)
    assert not holds_secret(tmp_path / "project")


@pytest.fixture
def private(tmp_path):
    """A folder with a secret, beside the folder `data`."""
    for name in ("data", "private"):
        (tmp_path / name).mkdir()
    (tmp_path / "private/patients.csv").write_bytes(SECRET)
    return tmp_path / "private"


@pytest.mark.parametrize("kind", KINDS)
def test_save_as_copies_an_image_of_any_format_and_nothing_in_or_beside_it(
    benches, tmp_path, private, kind
):
    path = write(tmp_path / "data", kind, VOLUME)
    folder = path if path.is_dir() else path.parent
    for name in (".hidden", "patients.csv", f"{path.stem}.xlsx"):
        (folder / name).write_bytes(SECRET)
    (folder / "notes.txt").symlink_to(private / "patients.csv")
    (folder / ".more").symlink_to(private)
    save_and_check(benches(path), tmp_path)


def write_detached(folder):
    nrrd.write(str(folder / "scan.nhdr"), VOLUME, {"encoding": "raw"}, detached_header=True)
    (folder / "scan.csv").write_bytes(SECRET)
    return folder / "scan.nhdr"


def write_hdf5(folder):
    with h5py.File(folder / "scan.h5", "w") as file:
        file["images/raw"], file["names"] = VOLUME, np.frombuffer(SECRET, np.uint8)
        file["other"] = VOLUME[::-1]
        file.attrs["patient"] = SECRET
    return folder / "scan.h5/images/raw"


def write_group(folder):
    group = zarr.create_group(folder / "scan.zarr")
    group.create_array("raw", data=VOLUME)
    group.create_array("names", data=np.frombuffer(SECRET, np.uint8), compressors=None)
    return folder / "scan.zarr"


def write_linked_frames(folder):
    (folder / "frames").mkdir()
    for index, frame in enumerate(VOLUME):
        Image.fromarray(frame).save(folder / f"{index}.png")
        (folder / f"frames/{index}.png").symlink_to(f"../{index}.png")
    return folder / "frames"


@pytest.mark.usefixtures("private")
@pytest.mark.parametrize("writer", [write_detached, write_hdf5, write_group, write_linked_frames])
def test_save_as_copies_the_array_that_was_read_and_no_other(benches, tmp_path, writer):
    save_and_check(benches(writer(tmp_path / "data")), tmp_path)


def test_no_link_in_a_run_is_followed(bench, tmp_path, private):
    bench.runner.train()
    finish(bench)
    (bench.project.run.path / "notes").symlink_to(private)
    bench.export(tmp_path / "out", export.Options())
    finish(bench)
    bench.save_as(tmp_path / "project")
    finish(bench)
    shutil.rmtree(private)
    assert not holds_secret(tmp_path / "out") and not holds_secret(tmp_path / "project")


def point_at(project, path):
    content = json.loads((project / "project.json").read_text())
    content["images"][0]["path"] = str(path)
    (project / "project.json").write_text(json.dumps(content))


def by_link(project, private):
    (project / "images/a/a.tif").unlink()
    (project / "images/a/a.tif").symlink_to(private / "scan.tif")


def by_header(project, private):
    fakes.blobs()[0].T.tofile(private / "scan.raw")
    fields = "type: uint8", "dimension: 3", "sizes: 6 16 20", "encoding: raw"
    header = "NRRD0004", *fields, "data file: ../../private/scan.raw"
    (project / "images/a.nhdr").write_text("\n".join(header) + "\n")
    point_at(project, "images/a.nhdr")


def by_linked_run(project, private):
    (project / "runs").symlink_to(private)


WAYS = {
    "relative": lambda project, private: point_at(project, "../private/scan.tif"),
    "absolute": lambda project, private: point_at(project, private / "scan.tif"),
    "link": by_link,
    "header": by_header,
    "run": by_linked_run,
}


@pytest.fixture
def received(bench, tmp_path, private):
    """A project, at a path that this user has opened before."""
    fakes.write_stack(private / "scan.tif")
    bench.save_as(tmp_path / "project")
    finish(bench)
    bench.close()
    return tmp_path / "project"


@pytest.mark.parametrize("way", WAYS)
def test_a_project_that_reaches_outside_opens_only_once_the_user_allows_it(
    benches, received, private, way
):
    WAYS[way](received, private)
    bench = benches()
    bench.open(received)
    bench.poll(wait=True)
    assert not bench.is_open and str(private) in bench.activity.error
    bench.allow(bench.question)
    finish(bench)
    bench.close()
    benches(received).close()
    point_at(received, "../a.tif")
    with pytest.raises(OutsideError, match=r"a\.tif"):
        store.open_path(received)


@pytest.mark.parametrize("answer", [False, True])
def test_the_window_asks(viewers, received, private, monkeypatch, answer):
    by_link(received, private)
    with pytest.raises(OutsideError) as refusal:
        store.open_path(received)
    _, controls = viewers(refusal.value)
    from qtpy.QtWidgets import QMessageBox

    asked, button = [], QMessageBox.StandardButton["Yes" if answer else "Cancel"]
    monkeypatch.setattr(QMessageBox, "exec", lambda box: asked.append(box.text()) or button)
    for _ in range(2):
        controls.tick()
        controls.bench.poll(wait=True)
    assert len(asked) == 1 and str(private / "scan.tif") in asked[0]
    assert controls.bench.is_open == answer
