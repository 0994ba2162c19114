"""Our layer to paint on, and the layers that the user has opened in napari."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import napari
import numpy as np

from blr_keras.data import units
from blr_keras.viewer.painting.drawing import Drawing
from blr_keras.viewer.projects.images import ArrayImage

OURS = "blr_keras"  # A key in the metadata of each of our layers.
_LENT = (
    "blr_keras scale"  # A key in a user's layer's metadata, for the scale that we have given it.
)


class _Brushed:
    """A drawing as an array that napari may write to, so that no stroke goes unnoticed."""

    def __init__(self, drawing: Drawing, get_axis: Callable[[], int]) -> None:
        self._drawing, self._get_axis, values = drawing, get_axis, drawing.values
        self.shape, self.dtype, self.ndim, self.size = values.shape, values.dtype, 3, values.size

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.array(self._drawing.values[key])

    def __setitem__(self, key: Any, numbers: Any) -> None:
        self._drawing.brush(key, numbers, self._get_axis())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._drawing.values, dtype)


class Labels(napari.layers.Labels):  # napari tells a layer's type by the name of its class.
    """A labels layer on a drawing. Undo is the drawing's, which also restores a slice's kind."""

    def __init__(self, drawing: Drawing, get_axis: Callable[[], int], **appearance: Any) -> None:
        self.drawing, self.brushed = drawing, _Brushed(drawing, get_axis)
        super().__init__(self.brushed, **appearance)
        self.events.paint.connect(lambda _: drawing.end_stroke())

    def undo(self) -> None:
        self.drawing.undo()
        self.refresh()

    def redo(self) -> None:
        self.drawing.redo()
        self.refresh()


def list_others(viewer: napari.Viewer, kind: type) -> list[Any]:
    """Returns the layers of a type that are not ours."""
    return [x for x in viewer.layers if OURS not in x.metadata and isinstance(x, kind)]


def get_values(layer: Any) -> Any:
    """Returns a layer's array, at the finest of any scales."""
    return layer.data[0] if layer.multiscale else layer.data


def has_shape(layer: Any, shape: Sequence[int]) -> bool:
    """Whether a layer has the (D, H, W) of an image. A picture is one slice."""
    return (1, *get_values(layer).shape[: layer.ndim])[-max(3, layer.ndim) :] == tuple(shape[:3])


def is_calibrated(layer: Any) -> bool:
    """Whether a layer has a scale of its own."""
    scale = np.asarray(layer.scale).tolist()
    return scale != layer.metadata.get(_LENT) and bool(set(scale) != {1} or _find_unit(layer))


def lend_scale(layer: Any, scale: Sequence[float], units_: Sequence[Any]) -> None:
    """Shows a layer at a scale, which is not taken for its own."""
    layer.scale, layer.units = scale[-layer.ndim :], units_[-layer.ndim :]
    layer.metadata[_LENT] = np.asarray(layer.scale).tolist()


def to_array_image(layer: Any) -> ArrayImage:
    """Returns an image layer with its scale, in the unit of its last axis."""
    unit, scale = _find_unit(layer), None
    if is_calibrated(layer):
        pairs = list(zip(np.abs(layer.scale).tolist(), map(str, layer.units), strict=True))
        has_time = unit and not units.are_convertible(pairs[0][1], unit)  # As in seconds.
        scale = tuple(units.convert([x], own, unit)[0] for x, own in pairs[bool(has_time) :])
    path = Path(layer.source.path) if layer.source.path else None
    return ArrayImage(layer.name, get_values(layer), layer.rgb, scale, unit, path)


def _find_unit(layer: Any) -> str | None:
    unit = units.normalise(str(layer.units[-1]))
    return unit if unit in units.KNOWN else None
