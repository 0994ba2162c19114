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
        planes = choose_planes(labels, _MAX_VIEWS // len(inputs))
        pictures = views.take_planes(source.frames(), 0, planes)
        masks = views.take_labels(labels, source.shape, planes)
        for axis, index in planes:
            title = views.slice_name(source, axis, index)
            if index in labels.files:
                title = f"{Path(labels.files[index]).name} on {title}"
            if len(inputs) > 1:
                title = f"{source.path.name}: {title}"
            shown.append(views.View(title, source, axis, pictures[axis, index], masks[axis, index]))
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


def choose_planes(labels: Labels, count: int) -> list[views.Plane]:
    """Returns about `count` labelled planes, with at least one of each axis that has any.

    Slices that show no object are left out first.
    """
    by_axis = dict(labels.planes)
    count = max(1, count // max(1, len(by_axis)))
    if len(by_axis.get(labels.axis, ())) > count:
        painted = tuple(index for index in labels.drawn if labels.slices[index].max() > 0)
        by_axis[labels.axis] = painted or labels.drawn
    return [(axis, i) for axis, own in by_axis.items() for i in _spread(sorted(own), count)]


def _spread(values: Sequence[int], count: int) -> list[int]:
    """Returns up to `count` evenly spaced values."""
    count = min(count, len(values))
    return [values[(2 * step + 1) * len(values) // (2 * count)] for step in range(count)]
