"""A napari window of its own, for `blr-keras view`."""

import napari
from qtpy.QtCore import QTimer

from blr_keras.viewer.panel.controls import Controls
from blr_keras.viewer.projects.outside import OutsideError
from blr_keras.viewer.projects.project import Project

# What `store.open_path` has returned or raised, if the command line names an input.
Opened = tuple[Project, str] | OutsideError | None


def create(opened: Opened) -> tuple[napari.Viewer, Controls]:
    """Makes the window with the panel."""
    viewer = napari.Viewer(title="blr_keras")
    controls = Controls(viewer)
    viewer.window.add_dock_widget(
        controls, name="Segment", area="right", add_vertical_stretch=False
    )
    if isinstance(opened, OutsideError):
        controls.bench.question = opened
    elif opened:
        controls.do(lambda: controls.bench.attach(*opened))
    return viewer, controls


def show(opened: Opened) -> None:
    """Shows the window, and returns once the user has closed it."""
    viewer, _controls = create(opened)
    QTimer.singleShot(100, viewer.reset_view)  # Once the panel has taken its part of the window.
    napari.run()
