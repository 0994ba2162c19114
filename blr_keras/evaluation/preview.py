"""The labelled slices with their labels on top, to see before training that they fit."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from blr_keras.data.formats.source import Source
from blr_keras.data.labels.slices import Labels
from blr_keras.evaluation import views
from blr_keras.files import PathLike

_MAX_VIEWS, _COLUMNS, _PANEL_INCHES = 12, 3, 4.3


def write_preview(path: PathLike, inputs: Sequence[tuple[Source, Labels]]) -> None:
    """Draws up to a dozen slices of labels that share one label map, spread over the inputs."""
    inputs = [inputs[index] for index in _spread(range(len(inputs)), _MAX_VIEWS)]
    shown = []
    for source, labels in inputs:
        indices = chosen_slices(labels, _MAX_VIEWS // len(inputs))
        pictures = views.take_planes(source.frames(), 0, [(labels.axis, i) for i in indices])
        for index in indices:
            title = views.slice_name(source, labels.axis, index)
            if index in labels.files:
                title = f"{Path(labels.files[index]).name} on {title}"
            if len(inputs) > 1:
                title = f"{source.path.name}: {title}"
            picture = pictures[labels.axis, index]
            shown.append(views.View(title, source, labels.axis, picture, labels.slices[index]))
    columns = min(_COLUMNS, len(shown))
    rows = math.ceil(len(shown) / columns)
    height, width = shown[0].classes.shape
    panel = _PANEL_INCHES * (1.6 if len(shown) == 1 else 1)
    tall = np.clip(height / width, 0.5, 1) if shown[0].source.is_sequence else 0.9
    figure = views.new_figure(columns * panel, rows * (panel * tall + 0.35) + 0.5)
    label_map = inputs[0][1].label_map
    for number, view in enumerate(shown, start=1):
        views.draw(figure.add_subplot(rows, columns, number), view, label_map)
    views.add_legend(figure, label_map, shown)
    views.save(figure, path)


def chosen_slices(labels: Labels, count: int) -> list[int]:
    """Returns up to `count` labelled slices, leaving out first those that show no object."""
    drawn = sorted(set(labels.drawn) & labels.slices.keys() or labels.slices)
    if len(drawn) > count:
        drawn = [index for index in drawn if labels.slices[index].max() > 0] or drawn
    return _spread(drawn, count)


def _spread(values: Sequence[int], count: int) -> list[int]:
    """Returns up to `count` evenly spaced values."""
    count = min(count, len(values))
    return [values[(2 * step + 1) * len(values) // (2 * count)] for step in range(count)]
