"""What each step of the panel is built from."""

import functools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Protocol

import napari
from qtpy import QtWidgets as qt
from qtpy.QtCore import Qt

from blr_keras.evaluation.views import printable
from blr_keras.viewer.panel.canvas import Canvas
from blr_keras.viewer.workbench import Workbench

Action = Callable[[], object]
# A menu's entry: its text, and what it does or its own entries. With nothing, it is disabled.
Entry = tuple[str, "Action | Sequence[Entry] | None"]


class Panel(Protocol):
    """What a step needs of the panel that holds it."""

    bench: Workbench
    viewer: napari.Viewer
    buttons: dict[str, qt.QPushButton]

    @property
    def canvas(self) -> Canvas:
        """The layers of the image that shows."""

    def do(self, action: Action) -> None:
        """Does something for the user, and shows what has come of it."""


class Step(qt.QWidget):
    """A numbered part of the panel."""

    def __init__(self, panel: Panel, title: str) -> None:
        super().__init__()
        self.panel, self.bench, self._column = panel, panel.bench, qt.QVBoxLayout(self)
        self._column.setContentsMargins(0, 0, 0, 2)
        self._column.setSpacing(3)
        self._column.addWidget(heading := qt.QLabel(title))
        heading.setStyleSheet("font-weight: bold")
        heading.setSizePolicy(qt.QSizePolicy.Policy.Preferred, qt.QSizePolicy.Policy.Fixed)

    def refresh(self) -> None:
        """Shows the workbench as it is now. It is called only while a project is open."""

    def add_row(self, *widgets: qt.QWidget) -> None:
        self._column.addLayout(row := qt.QHBoxLayout())
        for widget in widgets:
            row.addWidget(widget)

    def slot(self, action: Action) -> Callable[..., None]:
        """Returns what to connect to a signal."""
        return lambda *_: self.panel.do(action)

    def button(self, text: str, tip: str, action: Action | None = None) -> qt.QPushButton:
        self.panel.buttons[text] = button = qt.QPushButton(text)
        button.setToolTip(tip)
        button.setFocusPolicy(Qt.FocusPolicy.TabFocus)  # After a click, napari's keys still work.
        if action:
            button.clicked.connect(self.slot(action))
        return button

    def menu(self, text: str, tip: str, entries: Callable[[], Iterable[Entry]]) -> qt.QPushButton:
        """Returns a button with a menu, whose `entries` are listed anew each time it opens."""
        button = self.button(text, tip)
        button.setMenu(menu := qt.QMenu(button))
        menu.aboutToShow.connect(lambda: self._fill(menu, entries()))
        return button

    def ask_files(self, title: str, then: Callable[[list[Path]], object]) -> None:
        if names := qt.QFileDialog.getOpenFileNames(self, title, self._start)[0]:
            then(list(map(Path, names)))

    def ask_file(self, title: str, then: Callable[[Path], object], kinds: str = "") -> None:
        if name := qt.QFileDialog.getOpenFileName(self, title, self._start, kinds)[0]:
            then(Path(name))

    def ask_folder(self, title: str, then: Callable[[Path], object]) -> None:
        if name := qt.QFileDialog.getExistingDirectory(self, title, self._start):
            then(Path(name))

    def ask_new_folder(self, title: str, suffix: str, then: Callable[[Path], object]) -> None:
        usual = str(self.bench.suggest_folder(suffix))
        unasked = qt.QFileDialog.Option.DontConfirmOverwrite  # Nothing is ever overwritten.
        if name := qt.QFileDialog.getSaveFileName(self, title, usual, options=unasked)[0]:
            then(Path(name))

    @property
    def _start(self) -> str:
        return str(self.bench.suggest_folder("").parent if self.bench.is_open else Path.cwd())

    def _fill(self, menu: qt.QMenu, entries: Iterable[Entry]) -> None:
        menu.clear()
        for text, what in entries:
            plain = printable(text).replace("&", "&&")
            if callable(what):
                menu.addAction(plain).triggered.connect(self.slot(what))
            elif what:
                self._fill(menu.addMenu(plain), what)
            else:
                menu.addAction(plain).setEnabled(False)


def list_entries(items: Iterable[tuple[str, Any]], action: Callable[[Any], object]) -> list[Entry]:
    """Returns an entry for each text, which calls `action` with its value."""
    return [(text, functools.partial(action, value)) for text, value in items]


def confirm(parent: qt.QWidget, question: str) -> bool:
    """Asks a question that may hold the user's names, and returns whether the answer is yes."""
    box, answers = qt.QMessageBox(parent), qt.QMessageBox.StandardButton
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setText(printable(question))
    box.setStandardButtons(answers.Yes | answers.Cancel)
    box.setDefaultButton(answers.Cancel)
    return box.exec() == answers.Yes


def tick_box(text: str, tip: str, is_checked: bool = False) -> qt.QCheckBox:
    box = qt.QCheckBox(text)
    box.setToolTip(tip)
    box.setChecked(is_checked)
    box.setFocusPolicy(Qt.FocusPolicy.TabFocus)
    return box


def combo_box(tip: str, items: Iterable[str] = ()) -> qt.QComboBox:
    """Returns a combo box that long names do not widen."""
    box = qt.QComboBox()
    box.setToolTip(tip)
    box.addItems(list(items))
    box.setFocusPolicy(Qt.FocusPolicy.TabFocus)
    box.setSizeAdjustPolicy(qt.QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.setMinimumContentsLength(8)
    return box


def plain_label() -> qt.QLabel:
    """Returns a label for text that may hold the user's names, which long paths do not widen."""
    label = qt.QLabel()
    label.setWordWrap(True)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setMinimumWidth(1)
    return label


def set_items(widget: qt.QComboBox, texts: Sequence[str]) -> None:
    """Sets the items of a combo box, unless it has them already."""
    if texts != [widget.itemText(index) for index in range(widget.count())]:
        widget.clear()
        widget.addItems(texts)


def set_index(widget: qt.QComboBox, index: int) -> None:
    """Picks an item of a combo box, unless the user is choosing one."""
    if not widget.view().isVisible():
        widget.setCurrentIndex(index)
