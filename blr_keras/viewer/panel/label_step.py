"""The step Label: the classes, and the list of labelled slices."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import napari
from qtpy import QtGui
from qtpy import QtWidgets as qt
from qtpy.QtCore import Qt

from blr_keras.errors import InputError
from blr_keras.evaluation.views import printable, slice_name
from blr_keras.viewer.painting.classes import PaintClass
from blr_keras.viewer.painting.drawing import Drawing
from blr_keras.viewer.painting.snapshot import Snapshot
from blr_keras.viewer.panel import layers, widgets
from blr_keras.viewer.panel.widgets import Entry, Panel, Step

_SWATCH, _LIST_HEIGHT = 14, 66  # In pixels.


class LabelStep(Step):
    def __init__(self, panel: Panel) -> None:
        super().__init__(panel, "2  Label: pick a class, and paint")
        self._classes: list[PaintClass] = []
        self._drawn: Snapshot | None = None
        self.classes, self.slices = qt.QListWidget(), qt.QListWidget()
        self.classes.setToolTip("Click a class to paint with it. Double-click to name it.")
        self.slices.setToolTip("The slices that a run learns from. Click one to go there.")
        for each in (self.classes, self.slices):
            each.setMinimumHeight(_LIST_HEIGHT)
            each.setSizePolicy(qt.QSizePolicy.Policy.Ignored, qt.QSizePolicy.Policy.Ignored)
            each.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.classes.itemClicked.connect(self.slot(lambda: self._pick(self._selected.number)))
        self.classes.itemChanged.connect(lambda item: panel.do(lambda: self._rename(item)))
        self.slices.itemClicked.connect(self.slot(self._go_to_listed))
        self.axis = widgets.combo_box("The axis whose slices show.")
        self.axis.activated.connect(
            self.slot(lambda: panel.canvas.turn_to(self.axis.currentIndex()))
        )
        tip = "All that is not painted on this slice is background. Without it, that is unknown."
        self.whole = widgets.tick_box("Whole mask", tip)
        self.whole.clicked.connect(self.slot(self._set_whole))
        tip = "Tell this class's objects apart where they touch, and count them. One class can."
        self.objects = widgets.tick_box("Objects", tip)
        self.objects.clicked.connect(self.slot(self._count_objects))
        self.add_row(self.classes)
        self.add_row(
            self.button("Add class", "Add another kind of object.", self._add_class),
            self.button("Rename", "Name the class.", self._edit_name),
            self.button("Colour", "Choose the class's colour.", self._choose_colour),
            self.button("Remove", "Remove a class that is not used.", self._remove_class),
            self.objects,
        )
        self.add_row(self.slices)
        self.add_row(
            self.whole,
            self.button("Slice is empty", "It is all background.", self._mark_empty),
            self.button("Clear slice", "Remove its paint.", self._clear),
        )
        self.add_row(
            self.axis,
            self.menu("Load labels", "Paint labels that you have onto this image.", self._sources),
            self.button("Undo", "Also Ctrl+Z.", lambda: panel.canvas.paint.undo()),
        )

    def refresh(self) -> None:
        canvas, drawn = self.panel.canvas, self._drawing.snapshot
        source, plane = self.bench.image.source, canvas.plane
        self._list_classes()
        numbers, number = [each.number for each in self._classes], canvas.paint.selected_label
        _select(self.classes, numbers.index(number) if number in numbers else -1)
        self.objects.setChecked(number == self.bench.project.classes.counted)
        if drawn is not self._drawn:
            self._drawn = drawn
            self.slices.clear()
            for each, labelled in drawn.slices.items():
                self.slices.addItem(
                    printable(f"{slice_name(source, *each)}: {labelled.describe()}")
                )
        _select(self.slices, list(drawn.slices).index(plane) if plane in drawn.slices else -1)
        self.whole.setChecked(plane in drawn.slices and drawn.slices[plane].is_whole)
        widgets.set_items(self.axis, [f"Along {name}" for name in source.geometry.axes])
        widgets.set_index(self.axis, plane.axis)

    @property
    def _drawing(self) -> Drawing:
        return self.bench.image.drawing

    @property
    def _selected(self) -> PaintClass:
        if self.classes.currentRow() < 0:
            raise InputError("Click a class in the list first.")
        return self._classes[self.classes.currentRow()]

    def _list_classes(self) -> None:
        """Changes the items in place, since one of them may be reporting its new name."""
        listed = list(self.bench.project.classes)
        if listed == self._classes:
            return
        self._classes = listed
        self.classes.blockSignals(True)
        while self.classes.count() > len(listed):
            self.classes.takeItem(len(listed))
        self.classes.addItems([""] * (len(listed) - self.classes.count()))
        for row, each in enumerate(listed):
            item, swatch = self.classes.item(row), QtGui.QPixmap(_SWATCH, _SWATCH)
            swatch.fill(QtGui.QColor(*each.colour))
            icon = QtGui.QIcon(swatch)
            icon.addPixmap(swatch, QtGui.QIcon.Mode.Selected)
            item.setIcon(icon)
            item.setText(printable(each.title))
            if each.id:
                item.setFlags(item.flags() | Qt.ItemFlag.ItemIsEditable)
        self.classes.blockSignals(False)

    def _pick(self, number: int) -> None:
        canvas = self.panel.canvas
        canvas.take_brush()
        canvas.paint.selected_label = number
        if canvas.paint.mode not in ("paint", "fill", "polygon"):
            canvas.paint.mode = "paint"

    def _add_class(self) -> None:
        self._pick(self.bench.project.classes.add().number)
        self.refresh()
        self._edit_name()

    def _edit_name(self) -> None:
        if not self._selected.id:
            raise InputError("The background keeps its name. Click another class first.")
        self.classes.editItem(self.classes.currentItem())

    def _rename(self, item: qt.QListWidgetItem) -> None:
        renamed, name = self._classes[self.classes.row(item)], item.text().strip()
        self._classes = []  # The list then shows the name as it is kept.
        if any(x.title == name and x != renamed for x in self.bench.project.classes):
            raise InputError(f"There is a class {name} already. Choose another name.")
        self.bench.project.classes.change(renamed.number, name=name)

    def _choose_colour(self) -> None:
        chosen = self._selected
        colour = qt.QColorDialog.getColor(QtGui.QColor(*chosen.colour), self)
        if colour.isValid():
            self.bench.project.classes.change(chosen.number, colour=bytes(colour.getRgb()[:3]))

    def _remove_class(self) -> None:
        self.bench.remove_class(self._selected.number)
        self._pick(list(self.bench.project.classes)[-1].number)

    def _count_objects(self) -> None:
        self.bench.count_objects(self._selected.number if self.objects.isChecked() else None)

    def _set_whole(self) -> None:
        self._drawing.set_whole(self.panel.canvas.plane, self.whole.isChecked())

    def _mark_empty(self) -> None:
        self._drawing.mark_empty(self.panel.canvas.plane)

    def _clear(self) -> None:
        self._drawing.clear(self.panel.canvas.plane)

    def _go_to_listed(self) -> None:
        assert self._drawn
        self.panel.canvas.go_to(list(self._drawn.slices)[self.slices.currentRow()])

    def _sources(self) -> Iterator[Entry]:
        def ask(is_sparse: bool = True, kind: str = "auto") -> list[Entry]:
            def load(path: Path) -> None:
                self.bench.load_labels(path, is_sparse, kind)

            return [
                ("File…", functools.partial(self.ask_file, "Load labels", load)),
                ("Folder…", functools.partial(self.ask_folder, "Load labels", load)),
            ]

        yield from ask()
        others = layers.list_others(self.panel.viewer, napari.layers.Labels)
        yield "Layer", widgets.list_entries(((x.name, x) for x in others), self._take_layer)
        yield "With blank slices as background", ask(is_sparse=False)
        yield "As classes", ask(kind="classes")
        yield "As numbered objects", ask(kind="instances")

    def _take_layer(self, layer: Any) -> None:
        self.bench.load_label_array(layers.get_values(layer))
        layer.visible = False


def _select(widget: qt.QListWidget, row: int) -> None:
    """Selects a row or none, but not while the mouse is about to click another."""
    if row != widget.currentRow() and qt.QApplication.mouseButtons() == Qt.MouseButton.NoButton:
        widget.setCurrentRow(row)
