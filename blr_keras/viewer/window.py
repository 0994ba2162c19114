"""A napari window of its own, for `blr-keras view`."""

import napari

from blr_keras.viewer.controls import Controls
from blr_keras.viewer.painting.workbench import Workbench


def create(bench: Workbench | None) -> tuple[napari.Viewer, Controls]:
    viewer = napari.Viewer(title="blr_keras")
    controls = Controls(viewer)
    viewer.window.add_dock_widget(controls, name="Segment", area="right")
    if bench:
        controls.attach(bench)
    return viewer, controls


def show(bench: Workbench | None) -> None:
    """Returns once the user has closed it."""
    _viewer, _controls = create(bench)
    napari.run()
