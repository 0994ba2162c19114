"""A workbench as napari layers, upright and to scale."""

from typing import Any

import napari
import nibabel
import numpy as np
from napari.utils.colormaps import DirectLabelColormap

from blr_keras.data import LabelMap, Source
from blr_keras.data.lazy import Channel, Upsampled
from blr_keras.viewer.painting.drawing import Drawing, Plane
from blr_keras.viewer.painting.workbench import Workbench

_TINTS = ("green", "magenta", "cyan", "yellow", "red", "blue")
_BACKGROUND = (0.8, 0.8, 0.8, 1.0)
# As radiologists look at a scan: the head or else the face is up, and the patient's right is left.
_UP, _LEFT = "SA", "RA"


class Canvas:
    """
    Attributes:
        paint: An ordinary labels layer on the drawing's own values.
        masks: The latest masks, which no brush changes.
    """

    def __init__(self, viewer: napari.Viewer, bench: Workbench, replaces: "Canvas | None") -> None:
        old = replaces.retire() if replaces else []
        self._viewer, source, drawing = viewer, bench.source, bench.drawing
        self._scale = source.spacing or (1.0, *(source.pixel_size or (1.0, 1.0)))
        self._towards = _directions(source)
        self._images = self._add_images(bench)
        none = Upsampled(np.zeros((1, 1, 1), np.uint8), 0, source.shape[:3], [0])
        shared = {"scale": self._scale, "colormap": _colours(drawing)}
        self.masks = viewer.add_labels(none, name="Masks", opacity=0.35, **shared)
        self.paint = viewer.add_labels(drawing.values, name="Paint", opacity=0.55, **shared)
        for (
            layer
        ) in old:  # Not sooner: napari 0.9 can crash if its last layer goes and others come.
            viewer.layers.remove(layer)
        self.paint.selected_label = next((id_ for id_ in drawing.label_map.ids if id_), 1)
        self.paint.brush_size = max(1, round(np.median(source.shape[:3]) / 40))
        self.paint.mode, drawing.write = "paint", self.paint.data_setitem
        self._axes, self._is_covered = source.axes, False
        viewer.dims.axis_labels = [
            f"{name} ({towards})" if towards else name
            for name, towards in zip(source.axes, self._towards, strict=True)
        ]
        self._hooks = [viewer.dims.events.order, viewer.dims.events.ndisplay]
        self._hooks += [self.paint.events.n_edit_dimensions, self.masks.events.editable]
        for event in self._hooks:
            event.connect(self._settle)
        first = next(iter(drawing.labelled()), Plane(bench.axis, source.shape[bench.axis] // 2))
        self.go_to(first)
        viewer.reset_view()

    @property
    def plane(self) -> Plane:
        """The slice that shows."""
        axis = self._viewer.dims.order[-3] - self._viewer.dims.ndim + 3
        position = round(self.paint.world_to_data(self._viewer.dims.point)[axis])
        return Plane(axis, int(np.clip(position, 0, self.paint.data.shape[axis] - 1)))

    def go_to(self, plane: Plane) -> None:
        if self.paint not in self._viewer.layers:
            self._viewer.layers.append(self.paint)
        self.turn_to(plane.axis)
        self._viewer.dims.set_point(plane.axis - 3, plane.position * self._scale[plane.axis])
        self._viewer.layers.selection.active = self.paint

    def turn_to(self, axis: int) -> None:
        others = sorted(set(range(3)) - {axis}, key=self._upright_first)
        extra = self._viewer.dims.ndim - 3
        order = (*range(extra), *(each + extra for each in (axis, *others)))
        is_new = order != self._viewer.dims.order
        self._viewer.dims.order = order
        self._settle()
        if is_new:
            self._viewer.reset_view()

    def show(self, masks: Upsampled | None, is_covered: bool) -> None:
        """On a slice that a whole label covers, an older mask would hide what the eraser does."""
        if is_covered != self._is_covered:
            self._is_covered, self.masks.visible = is_covered, not is_covered
        if masks is not None and masks is not self.masks.data:
            self.masks.data = masks
        self.masks.editable = False

    def retire(self) -> list[Any]:
        """Lets go of the viewer and of the layers' names, and returns the layers."""
        for event in self._hooks:
            event.disconnect(self._settle)
        layers = [x for x in (self.paint, self.masks, *self._images) if x in self._viewer.layers]
        for layer in layers:
            layer.name = f"Old {layer.name}"
        return layers

    def _add_images(self, bench: Workbench) -> list[Any]:
        source, volume = bench.source, bench.volume
        sample, channels = volume[source.shape[0] // 2], source.shape[3]
        if channels == 3 and source.has_colours and source.dtype.kind == "u":
            limits = (0, 255) if source.dtype == np.uint8 else (0, max(1, int(sample.max())))
            shown = [(volume, {"name": "Input", "rgb": True, "contrast_limits": limits})]
        else:
            shown = []
            for index in range(channels):
                low, high = np.percentile(sample[..., index].astype(float), [0.1, 99.9])
                looks = {
                    "name": "Input",
                    "rgb": False,
                    "contrast_limits": (low, max(high, low + 1e-6)),
                }
                if channels > 1:
                    tint = _TINTS[index % len(_TINTS)]
                    looks |= {"name": f"Channel {index}", "colormap": tint, "blending": "additive"}
                shown.append((Channel(volume, index), looks))  # type: ignore[arg-type]
        return [self._viewer.add_image(x, scale=self._scale, **looks) for x, looks in shown]

    def _upright_first(self, axis: int) -> tuple[int, int]:
        """Of the two axes of a slice, the one that runs up the screen sorts first."""
        rank = {"S": 0, "I": 0, "A": 1, "P": 1}.get(self._towards[axis], 2)
        by_name = {"sample": 0, "z": 0, "y": 1}.get(self._axes[axis], 2)
        return rank, by_name

    def _settle(self, *_: Any) -> None:
        """Keeps the view upright, and the brush on the slice that shows."""
        dims = self._viewer.dims
        vertical, horizontal = (self._towards[axis - dims.ndim] for axis in dims.order[-2:])
        self._viewer.scene.camera.orientation2d = (
            "up" if vertical and vertical in _UP else "down",
            "left" if horizontal and horizontal in _LEFT else "right",
        )
        if self.paint.n_edit_dimensions != 2:
            self.paint.n_edit_dimensions = 2
        self.paint.editable, self.masks.editable = dims.ndisplay == 2, False


def _directions(source: Source) -> tuple[str, ...]:
    """Where each axis points in the patient, such as "S" for superior, if the file says."""
    if source.affine is None:
        return "", "", ""
    return tuple(code or "" for code in nibabel.aff2axcodes(source.affine))


def _colours(drawing: Drawing) -> DirectLabelColormap:
    """Those of the user's masks, which the overlay has too."""
    ids = sorted({*range(1, 256), *drawing.label_map.ids} - {0})
    tints = LabelMap((0, *ids), drawing.label_map.palette).tints[1:]
    colours = dict(zip(ids, tints, strict=True))
    colours |= dict(zip(drawing.label_map.ids, drawing.label_map.tints, strict=True))
    table = {id_: (*tint / 255, 1.0) for id_, tint in colours.items()}
    table |= {None: (1.0, 1.0, 1.0, 1.0), 0: (0.0, 0.0, 0.0, 0.0), drawing.background: _BACKGROUND}
    return DirectLabelColormap(color_dict=table)
