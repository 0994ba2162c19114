"""The widget: five steps and a status line, over a `Workbench`."""

import time

import napari
from qtpy import QtWidgets as qt
from qtpy.QtCore import QEvent, Qt, QTimer

from blr_keras.errors import InputError
from blr_keras.evaluation.views import printable
from blr_keras.viewer.activity import describe_error
from blr_keras.viewer.panel import steps, widgets
from blr_keras.viewer.panel.canvas import Canvas
from blr_keras.viewer.panel.check_step import CheckStep
from blr_keras.viewer.panel.label_step import LabelStep
from blr_keras.viewer.workbench import Workbench

_TICK_MILLISECONDS = 200
_WIDTH, _STATUS_HEIGHT = 350, 96  # In pixels.


class Controls(qt.QWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self.viewer, self.bench = napari_viewer, Workbench()
        self.buttons: dict[str, qt.QPushButton] = {}
        self._canvas: Canvas | None = None
        self._is_ticking = False
        self.opening, self.labelling = steps.OpenStep(self), LabelStep(self)
        self.checking, self.exporting = CheckStep(self), steps.ExportStep(self)
        self.running = steps.RunStep(self, self.exporting)
        self._steps = [self.opening, self.labelling, self.running, self.checking, self.exporting]
        self.progress = qt.QProgressBar()
        self.message, self.error = widgets.plain_label(), widgets.plain_label()
        self.error.setStyleSheet("color: #f66")
        self._lay_out()
        self.destroyed.connect(self.bench.close)
        qt.QApplication.instance().aboutToQuit.connect(self.bench.close)
        self._timer = QTimer(self)
        self._timer.timeout.connect(self.tick)
        self._timer.start(_TICK_MILLISECONDS)
        self.tick()

    @property
    def canvas(self) -> Canvas:
        """The layers of the image that shows."""
        if not self._canvas:
            raise InputError("Add an image first.")
        return self._canvas

    def do(self, action: widgets.Action) -> None:
        """Does something for the user, and shows what has come of it."""
        self.bench.activity.attempt(action)
        self.tick()

    def tick(self) -> None:
        """Shows the workbench as it is now."""
        if self._is_ticking:
            return
        bench, self._is_ticking = self.bench, True
        try:
            if bench.is_open and qt.QApplication.mouseButtons() == Qt.MouseButton.NoButton:
                bench.image.drawing.end_stroke()  # For what a script or a plugin has painted.
            bench.poll()
            if bench.is_open:
                self._refresh()
        except Exception as error:  # Nobody would see it otherwise.
            bench.activity.error = describe_error(error)
        finally:
            self._is_ticking = False
        for step in self._steps[1:]:
            step.setEnabled(bench.is_open)
        self._show_status()
        if (question := bench.question) and not bench.activity.is_busy:
            bench.question = None
            if widgets.confirm(self, f"{question} Read those files?"):
                self.do(lambda: bench.allow(question))

    def changeEvent(self, event: QEvent) -> None:
        """Closes the project with the panel, which napari only takes out of its window."""
        super().changeEvent(event)
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self._timer.stop()
            self.bench.close()
            self.checking.let_go()
            if self._canvas:
                self._canvas.disconnect()

    def _lay_out(self) -> None:
        """The steps scroll on a small screen, and the status always shows."""
        inner, scrolled = qt.QWidget(), qt.QScrollArea()
        column = qt.QVBoxLayout(inner)
        column.setContentsMargins(0, 0, 0, 0)
        for step in self._steps:
            column.addWidget(step, stretch=int(step is self.labelling))
        scrolled.setWidget(inner)
        scrolled.setWidgetResizable(True)
        scrolled.setFrameShape(qt.QFrame.Shape.NoFrame)
        scrolled.setMinimumWidth(_WIDTH)
        outer = qt.QVBoxLayout(self)
        outer.addWidget(scrolled, stretch=1)
        outer.addWidget(status := qt.QWidget())
        status.setMinimumHeight(_STATUS_HEIGHT)  # So that messages seldom move the buttons.
        lines = qt.QVBoxLayout(status)
        lines.setContentsMargins(0, 0, 0, 0)
        for widget in (self.error, self.progress, self.message):
            lines.addWidget(widget)
        lines.addStretch()
        self.setSizePolicy(qt.QSizePolicy.Policy.Preferred, qt.QSizePolicy.Policy.Expanding)

    def _refresh(self) -> None:
        image, canvas = self.bench.image, self._canvas
        if not canvas or canvas.image is not image or canvas.volume is not image.open()[1]:
            plane = canvas.plane if canvas and canvas.image is image else None
            canvas = self._canvas = Canvas(self.viewer, image, replaces=canvas)
            if plane:  # Only its file has moved.
                canvas.go_to(plane)
        canvas.update(self.bench.project.classes)
        self.bench.watch(canvas.plane)
        for step in self._steps:
            step.refresh()

    def _show_status(self) -> None:
        activity, status = self.bench.activity, self.bench.activity.status
        self.message.setText(printable(status.text))
        self.error.setText(printable(self.bench.save_error or activity.error))
        self.error.setVisible(bool(self.error.text()))
        self.progress.setVisible(activity.is_busy)
        self.progress.setRange(0, 100 if status.ends_at else 0)
        if status.started and status.ends_at:
            spent, left = time.time() - status.started, max(1, status.ends_at - time.time())
            self.progress.setValue(int(100 * spent / (spent + left)))
            self.progress.setFormat("{}:{:02d} left".format(*divmod(round(left), 60)))
