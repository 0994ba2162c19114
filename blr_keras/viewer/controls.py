"""The widget: buttons and a status line over a `Workbench`."""

import functools
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import napari
from qtpy import QtWidgets as qt
from qtpy.QtCore import Qt, QTimer

from blr_keras import data
from blr_keras.errors import InputError
from blr_keras.evaluation.views import printable, slice_name
from blr_keras.runs.inputs import name_source
from blr_keras.viewer.canvas import Canvas
from blr_keras.viewer.painting import workbench
from blr_keras.viewer.painting.drawing import Kind, Plane
from blr_keras.viewer.painting.workbench import Status, Workbench

_RECIPES = {"Best masks": "auto", "Quick masks": "quick"}
_TICK_MILLISECONDS = 200


class Controls(qt.QWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self._viewer = napari_viewer
        self._opening: Future[Workbench] | None = None
        self.bench: Workbench
        self.canvas: Canvas | None = None
        self.buttons: dict[str, qt.QPushButton] = {}
        self._shown: Status | None = None
        self._planes: dict[Plane, Kind] = {}
        self._seen: tuple[Plane | None, bool] = None, False  # A slice, and whether it had a mask.
        self._is_painted = False
        self.axis, self.recipe, self.slices = qt.QComboBox(), qt.QComboBox(), qt.QListWidget()
        self.scribbles = qt.QCheckBox("Scribbles: unpainted is unknown")
        self.progress, self.message = qt.QProgressBar(), qt.QLabel("Open a video or volume.")
        self.recipe.addItems(_RECIPES)
        self.message.setWordWrap(True)
        self.message.setTextFormat(Qt.TextFormat.PlainText)
        self.message.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.axis.activated.connect(self._guarded(lambda c: c.turn_to(self.axis.currentIndex())))
        self.scribbles.clicked.connect(self._guarded(self._change_kind))
        self.slices.itemClicked.connect(self._guarded(self._go_to_listed))
        labels = self._opener("Labels", self.load_labels)
        self.sparse = labels.menu().addAction("Their blank slices are unlabelled")
        self.sparse.setCheckable(True)
        self.sparse.setChecked(True)
        rows: list[list[qt.QWidget]] = [
            [self._opener("Input", self.open), labels, self.axis],
            [self.scribbles, self._button("Background brush", self._background_brush)],
            [self.slices],
            [
                self._button("Slice is empty", self._mark_empty),
                self._button("Clear slice", lambda c: self.bench.drawing.clear(c.plane)),
            ],
            [
                self.recipe,
                self._button("Run", lambda _: self.bench.run(_RECIPES[self.recipe.currentText()])),
                self._button("Cancel", lambda _: self.bench.cancel()),
            ],
            [self.progress],
            [self.message],
            [
                self._button("Next slice to check", lambda c: c.go_to(self.bench.next_to_check())),
                self._button("Accept mask", lambda c: self.bench.accept(c.plane)),
            ],
            [self._button("Save", self._save)],
        ]
        column = qt.QVBoxLayout(self)
        for widgets in rows:
            column.addLayout(row := qt.QHBoxLayout())
            for widget in widgets:
                row.addWidget(widget)
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._tick)
        self._timer.start(_TICK_MILLISECONDS)
        self._tick()

    def open(self, path: Path) -> None:
        self._read(path, lambda: workbench.open_files(path, None))

    def load_labels(self, path: Path) -> None:
        """Starts from these. What was painted without them is kept apart."""

        def read(_: Canvas) -> None:
            source = self.bench.source
            rules = data.LabelRules(blank_is_unlabelled=self.sparse.isChecked())
            self._read(
                path, lambda: (source, data.read_labels(path, source, rules, require_two=False))
            )

        self._guarded(read)()

    def _read(self, path: Path, files: Callable[[], tuple]) -> None:
        """The input that is open stays until the new one has been read."""
        self._say(Status(f"Opening {path}"))
        reader = ThreadPoolExecutor(1)
        self._opening = reader.submit(lambda: Workbench(*files()))
        reader.shutdown(wait=False)

    def attach(self, bench: Workbench) -> None:
        if self.canvas:
            self.bench.close()
        self.bench, self.canvas = bench, Canvas(self._viewer, bench, replaces=self.canvas)
        self.axis.clear()
        self.axis.addItems(f"Along {name}" for name in bench.source.axes)
        self.canvas.paint.events.paint.connect(self._stroke)
        self.canvas.paint.events.set_data.connect(self._redrawn)
        self.destroyed.connect(bench.close)
        qt.QApplication.instance().aboutToQuit.connect(bench.close)
        self._is_painted, self._planes = True, {}
        self.scribbles.setChecked(False)
        self._tick()

    def _tick(self) -> None:
        is_busy = bool(self.canvas and self.bench.is_busy)  # First, so that the last status shows.
        try:
            if self._opening and self._opening.done():
                opened, self._opening = self._opening, None
                self.attach(opened.result())
            if self.canvas:
                self._refresh(self.canvas)
        except Exception as error:
            self._say(workbench.describe_error(error))
        allowed = {"Run": not is_busy, "Save": not is_busy, "Cancel": is_busy}
        allowed["Background brush"] = self.scribbles.isChecked()
        for name, button in self.buttons.items():
            button.setEnabled(bool(self.canvas) and allowed.get(name, True))
        self.progress.setVisible(is_busy)

    def _refresh(self, canvas: Canvas) -> None:
        bench, status = self.bench, self.bench.status
        if status is not self._shown:
            self._say(status)
            self._shown = status
        if self._is_painted:
            self._is_painted = False
            self._list_slices()
            bench.store_drawing()
        plane, has_mask = canvas.plane, bench.masks is not None
        if plane in self._planes:
            self.scribbles.setChecked(self._planes[plane] == Kind.SCRIBBLES)
        elif has_mask and (plane, has_mask) != self._seen:
            self.scribbles.setChecked(True)  # A stroke on a mask is a correction, not a new mask.
        self._seen = plane, has_mask
        self.axis.setCurrentIndex(plane.axis)
        canvas.show(bench.masks, self._planes.get(plane, Kind.SCRIBBLES) != Kind.SCRIBBLES)
        if canvas.paint.data is not bench.drawing.values:
            raise InputError("The layer Paint has other data now, which no run will see. Reopen.")

    def _list_slices(self) -> None:
        planes, source = self.bench.drawing.labelled(), self.bench.source
        if planes != self._planes or not planes:
            self._planes = planes
            self.slices.clear()
            self.slices.addItems(f"{slice_name(source, *p)}: {k}" for p, k in planes.items())

    def _say(self, status: Status) -> None:
        self.message.setText(printable(status.text))
        self.message.setStyleSheet("color: #f66" if status.is_error else "")
        self.progress.setRange(0, 100 if status.ends_at else 0)
        if status.started and status.ends_at:
            spent, left = time.time() - status.started, max(1, status.ends_at - time.time())
            self.progress.setValue(int(100 * spent / (spent + left)))
            self.progress.setFormat("{}:{:02d} left".format(*divmod(round(left), 60)))

    def _stroke(self, _: Any) -> None:
        """The first stroke on a slice decides its kind."""
        if self.canvas and not self._has_paint(self.canvas.plane):
            self.bench.drawing.set_kind(self.canvas.plane, self._kind)
        self._is_painted = True

    def _redrawn(self, _: Any) -> None:
        """Checks the paint again, since napari reports an undo only as a redraw of the slice."""
        self._is_painted |= bool(self.canvas and self.canvas.plane == self._seen[0])

    def _has_paint(self, plane: Plane) -> bool:
        return self._planes.get(plane, Kind.EMPTY) != Kind.EMPTY

    @property
    def _kind(self) -> Kind:
        return Kind.SCRIBBLES if self.scribbles.isChecked() else Kind.WHOLE

    def _change_kind(self, canvas: Canvas) -> None:
        if self._has_paint(canvas.plane):
            self.bench.drawing.set_kind(canvas.plane, self._kind)

    def _background_brush(self, canvas: Canvas) -> None:
        canvas.paint.selected_label, canvas.paint.mode = self.bench.drawing.background, "paint"

    def _mark_empty(self, canvas: Canvas) -> None:
        self.bench.drawing.set_kind(canvas.plane, Kind.EMPTY)

    def _go_to_listed(self, canvas: Canvas) -> None:
        canvas.go_to(list(self._planes)[self.slices.currentRow()])

    def _save(self, _: Canvas) -> None:
        usual = f"{name_source(self.bench.source)}-segmented"
        if name := qt.QFileDialog.getSaveFileName(self, "Name a new folder", usual)[0]:
            self.bench.save(Path(name))

    def _guarded(self, action: Callable[[Canvas], Any]) -> Callable[..., None]:
        """A slot that shows a failure in the window."""

        def slot(*_: Any) -> None:
            try:
                if not self.canvas:
                    raise InputError("Open an input first.")
                action(self.canvas)
            except Exception as error:
                self._say(workbench.describe_error(error))
            self._is_painted = True
            self._tick()

        return slot

    def _button(self, text: str, action: Callable[[Canvas], Any]) -> qt.QPushButton:
        self.buttons[text] = button = qt.QPushButton(text)
        button.clicked.connect(self._guarded(action))
        return button

    def _opener(self, text: str, action: Callable[[Path], None]) -> qt.QPushButton:
        def ask(is_folder: bool) -> None:
            if is_folder:
                name = qt.QFileDialog.getExistingDirectory(self, text)
            else:
                name = qt.QFileDialog.getOpenFileName(self, text)[0]
            if name:
                action(Path(name))

        button = qt.QPushButton(text)
        button.setMenu(menu := qt.QMenu(button))
        menu.addAction("File…", functools.partial(ask, False))
        menu.addAction("Folder…", functools.partial(ask, True))
        return button
