"""A real napari window, on the display that there is."""

import os
import sys

import pytest

from blr_keras.viewer.painting import worker
from tests.viewer import brief

NO_DISPLAY = sys.platform == "linux" and not any(
    map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY"))
)


@pytest.fixture
def viewers(tmp_path, monkeypatch, tiny_recipes):
    """A function that opens a window with the controls. Nothing is kept outside `tmp_path`."""
    if NO_DISPLAY:
        pytest.skip("there is no display; try xvfb-run -a make test")
    import platformdirs

    from blr_keras.viewer import window

    monkeypatch.setattr(platformdirs, "user_data_path", lambda *_: tmp_path / "kept")
    monkeypatch.setattr(worker, "train", brief.train)
    opened = []

    def create(bench=None):
        opened.append(window.create(bench))
        return opened[-1]

    yield create
    for viewer, controls in opened:
        if controls.canvas:
            controls.bench.close()
        viewer.close()
