"""The report's panel on the sizes of the objects."""

from typing import TYPE_CHECKING

import numpy as np

from blr_keras.data.labels.label_map import LabelMap
from blr_keras.evaluation import views
from blr_keras.evaluation.objects.table import ObjectTable
from blr_keras.evaluation.spreadsheet import as_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CLASSES, _MOST_DOTS = 24, 2000
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples spread the dots evenly across a row.


def draw_sizes(panel: "Axes", table: ObjectTable, label_map: LabelMap) -> None:
    """Draws a dot for each object in a row for its class, or in a video each class's area."""
    columns = table.columns
    size = "volume" if "volume" in columns else "area"
    unit = columns["unit"][0] if len(table) else ""
    quantity = views.printable(f"{size} ({unit})" if unit else size)
    classes = np.ones(len(table), int) if table.is_instances else columns["id"]
    ids = np.unique(classes)[:_MOST_CLASSES].tolist()
    tints = dict(zip(label_map.ids, label_map.tints / 255, strict=False))
    sizes = {id_: columns[size][classes == id_] for id_ in ids}
    if table.is_time_series and table.is_instances:
        panel.plot(np.bincount(columns["frame"]), ".-")
        panel.set(title=f"{table.describe()}, by frame", xlabel="frame", ylabel="objects")
        panel.update_datalim([(0, 0)])
        panel.set_ylim(0)
        panel.locator_params(integer=True)
        return
    if table.is_time_series:
        for id_, areas in sizes.items():
            panel.plot(areas, color=0.85 * tints[id_])  # Pure yellow would not show on white.
        panel.update_datalim([(0, 0)])  # So that the margin above a steady area shows.
        panel.set(title="Area by frame", xlabel="frame", ylim=(0, None))
        panel.set_ylabel(quantity, **views.AS_TEXT)
        panel.yaxis.set_major_formatter(lambda value, _: as_number(value))
        panel.locator_params(axis="x", integer=True)
        panel.grid(axis="y", alpha=0.3)
        return
    for row, (id_, values) in enumerate(sizes.items()):
        picked = np.linspace(0, len(values) - 1, min(len(values), _MOST_DOTS)).astype(int)
        across = (np.arange(len(picked)) * _GOLDEN_RATIO + 0.5) % 1 - 0.5
        dots = np.sort(values)[picked], row + 0.7 * across
        panel.scatter(*dots, s=22, color=tints[id_], edgecolors="black", linewidths=0.3)
    called = {1: "all"} if table.is_instances else label_map.names
    names = (f"{called.get(id_, id_)!s:.20} ({len(sizes[id_]):,})" for id_ in ids)
    panel.set_yticks(range(len(ids)), list(map(views.printable, names)), **views.AS_TEXT)
    panel.tick_params(axis="y", labelsize=10 if len(ids) <= 12 else 7)
    panel.set(title=f"Sizes of {table.describe()}", ylim=(max(len(ids), 1) - 0.5, -0.5))
    panel.set_ylabel("class (objects)")
    panel.set_xlabel(quantity, **views.AS_TEXT)
    if len(table) and columns[size].max() > 30 * columns[size].min():
        panel.set_xscale("log")
    else:
        panel.set_xlim(0, 1.1 * columns[size].max(initial=0) or 1)
        panel.locator_params(axis="x", nbins=4)
    panel.xaxis.set_major_formatter(lambda value, _: as_number(value))
    panel.grid(axis="x", alpha=0.3)
