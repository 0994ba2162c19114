"""Workbenches with a stand-in for training, and real napari windows on any display."""

import os
import sys

import numpy as np
import platformdirs
import pytest

from blr_keras.viewer import workbench
from blr_keras.viewer.painting.snapshot import Plane
from tests.viewer import fakes

NO_DISPLAY = sys.platform == "linux" and not any(
    map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY"))
)


@pytest.fixture(autouse=True)
def user_data(tmp_path, monkeypatch):
    """Nothing is kept outside `tmp_path`."""
    monkeypatch.setattr(platformdirs, "user_data_path", lambda *_: tmp_path / "kept")
    return tmp_path / "kept"


@pytest.fixture
def benches():
    """A function that makes a workbench, and opens any path in it."""
    made = []

    def create(path=None, process=None):
        made.append(bench := workbench.Workbench(process or fakes.FakeProcess()))
        if path:
            bench.open(path)
            fakes.finish(bench)
        return bench

    yield create
    for bench in made:
        bench.close()


@pytest.fixture
def bench(benches, tmp_path):
    """One on `a.tif`, with scribbles of an object and the background on its slice 2."""
    bench = benches(fakes.write_stack(tmp_path / "a.tif"))
    fakes.stroke(bench.image.drawing, Plane(0, 2), np.s_[5, 5:10], fakes.OBJECT)
    fakes.stroke(bench.image.drawing, Plane(0, 2), np.s_[12, 5:15], 1)
    return bench


@pytest.fixture
def viewers(monkeypatch):
    """A function that opens a window with the controls."""
    if NO_DISPLAY:
        pytest.skip("there is no display; try xvfb-run -a make test")
    from blr_keras.viewer import window

    monkeypatch.setattr(workbench, "TrainingProcess", fakes.FakeProcess)
    opened = []

    def create(project=None):
        opened.append(window.create(project))
        return opened[-1]

    yield create
    for viewer, controls in opened:
        controls.bench.close()
        viewer.close()
