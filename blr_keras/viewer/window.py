"""A napari window of its own, for `blr-keras view`."""

import napari
from qtpy.QtCore import QTimer

from blr_keras.viewer.panel.controls import Controls
from blr_keras.viewer.projects.project import Project


def create(opened: tuple[Project, str] | None) -> tuple[napari.Viewer, Controls]:
    """Makes the window, for what `store.open_path` has returned, if anything."""
    viewer = napari.Viewer(title="blr_keras")
    controls = Controls(viewer)
    viewer.window.add_dock_widget(
        controls, name="Segment", area="right", add_vertical_stretch=False
    )
    if opened:
        controls.do(lambda: controls.bench.attach(*opened))
    return viewer, controls


def show(opened: tuple[Project, str] | None) -> None:
    """Shows the window, and returns once the user has closed it."""
    viewer, _controls = create(opened)
    QTimer.singleShot(100, viewer.reset_view)  # Once the panel has taken its part of the window.
    napari.run()
