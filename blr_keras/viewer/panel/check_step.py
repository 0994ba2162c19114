"""The step Check: going through the slices, the last touches, and the runs so far."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from qtpy import QtWidgets as qt

from blr_keras.evaluation.views import printable
from blr_keras.viewer.painting.snapshot import Voxel
from blr_keras.viewer.panel import widgets
from blr_keras.viewer.panel.widgets import Panel, Step
from blr_keras.viewer.running.runs import Run

_CLICK_PIXELS = 4  # A mouse that moves farther while it is pressed pans the view.
_NO_BRUSH = "pan_zoom"


class CheckStep(Step):
    def __init__(self, panel: Panel) -> None:
        super().__init__(panel, "4  Check: correct mistakes, and run again")
        self.uncertainty = widgets.tick_box("Uncertainty", "Bright where the model is unsure.")
        self.uncertainty.clicked.connect(self.slot(self._show_uncertainty))
        self.add_row(
            self.button("Next slice", "Go to a slice whose label would help most.", self._go_on),
            self.button("Accept mask", "Make this mask a label. Your strokes win.", self._accept),
            self.uncertainty,
        )
        tip = "Then click on an object, to take all of it out of the masks."
        self.removing = self.button("Remove object", tip, lambda: self._take_tool(self.removing))
        tip = "Then click on an object, near the one that belongs to it."
        self.joining = self.button("Join two", tip, lambda: self._take_tool(self.joining))
        for each in (self.removing, self.joining):
            each.setCheckable(True)
        self.count = widgets.plain_label()
        self.add_row(self.removing, self.joining, self.count)
        self.run = widgets.combo_box("The run that shows, is exported, and is continued from.")
        self.run.activated.connect(self.slot(self._go_to_run))
        self.compared = widgets.combo_box("Another run, whose masks show as outlines.")
        self.compared.activated.connect(self.slot(self._compare))
        self.add_row(self.run, self.compared)
        panel.viewer.mouse_drag_callbacks.append(self._on_mouse)

    def refresh(self) -> None:
        canvas, project, masks = self.panel.canvas, self.bench.project, self.bench.image.masks
        self.uncertainty.setChecked(canvas.uncertainty.visible)
        for each in (self.removing, self.joining):
            each.setEnabled(masks.result is not None)
            each.setChecked(each.isChecked() and canvas.paint.mode == _NO_BRUSH)
        corrected, text = masks.corrected, ""
        if corrected and corrected.objects is not None:
            text = f"{corrected.count:,} object{'s' * (corrected.count != 1)}"
        self.count.setText(text)
        others = self._list_others()
        widgets.set_items(self.run, [printable(x.title) for x in project.runs] or ["No run yet"])
        widgets.set_index(self.run, project.runs.index(project.run) if project.run else 0)
        texts = [printable(f"Against {x.title}") if x else "Compare with…" for x in others]
        widgets.set_items(self.compared, texts)
        widgets.set_index(self.compared, others.index(project.compared))
        for each in (self.run, self.compared):
            each.setEnabled(len(project.runs) > 1)

    def let_go(self) -> None:
        """Takes no more clicks from the viewer."""
        if self._on_mouse in (callbacks := self.panel.viewer.mouse_drag_callbacks):
            callbacks.remove(self._on_mouse)

    def _list_others(self) -> list[Run | None]:
        project = self.bench.project
        return [None, *(each for each in project.runs if each != project.run)]

    def _go_to_run(self) -> None:
        self.bench.go_to_run(self.bench.project.runs[self.run.currentIndex()])

    def _compare(self) -> None:
        self.bench.project.compare(self._list_others()[self.compared.currentIndex()])

    def _show_uncertainty(self) -> None:
        self.panel.canvas.uncertainty.visible = self.uncertainty.isChecked()

    def _go_on(self) -> None:
        self.panel.canvas.go_to(self.bench.next_to_check())

    def _accept(self) -> None:
        self.bench.accept(self.panel.canvas.plane)

    def _take_tool(self, button: qt.QPushButton) -> None:
        """Puts the brush and the other tool down, or takes the brush up again."""
        for each in (self.removing, self.joining):
            each.setChecked(each is button and button.isChecked())
        self.panel.canvas.take_brush()
        self.panel.canvas.paint.mode = _NO_BRUSH if button.isChecked() else "paint"

    def _on_mouse(self, _viewer: object, event: Any) -> Iterator[None]:
        """Napari runs this from a press of the mouse to its release."""
        if event.button != 1 or not (self.removing.isChecked() or self.joining.isChecked()):
            return
        voxel, start = self.panel.canvas.find_voxel(event.position), np.array(event.pos)
        yield
        while event.type == "mouse_move":
            yield
        if voxel and np.abs(event.pos - start).max() <= _CLICK_PIXELS:
            self.panel.do(lambda: self._click(voxel))

    def _click(self, voxel: Voxel) -> None:
        if self.removing.isChecked():
            self.bench.remove_object(voxel)
        else:
            self.bench.join_objects(voxel, self.panel.canvas.axis)
