"""An image with its paint and masks as napari layers, upright and to scale."""

import colorsys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import napari
import nibabel
import numpy as np
from napari.utils.colormaps import CyclicLabelColormap, DirectLabelColormap

from blr_keras.data import Source
from blr_keras.data.lazy import Channel
from blr_keras.viewer.painting.classes import BACKGROUND, Classes, PaintClass
from blr_keras.viewer.painting.snapshot import Plane, Voxel
from blr_keras.viewer.panel import layers
from blr_keras.viewer.projects.images import Image, to_file_name

_TINTS = ("green", "magenta", "cyan", "yellow", "red", "blue")
# As radiologists look at a scan: the head or else the face is up, and the patient's right is left.
_UP, _LEFT = "SA", "RA"
_OBJECT_COLOURS = 200  # They repeat after so many objects.


class Canvas:
    """The layers of one image.

    Attributes:
        paint: The drawing, for napari's brushes.
        masks, objects, uncertainty: The results of the run that shows, with the paint in them.
        compared: The outlines of another run's masks.
    """

    def __init__(self, viewer: napari.Viewer, image: Image, replaces: "Canvas | None") -> None:
        if replaces:
            replaces.disconnect()
        old = [x for x in viewer.layers if layers.OURS in x.metadata]  # Also a closed panel's.
        for layer in old:
            layer.name = f"Old {layer.name}"
        self._viewer, self.image, (source, self.volume) = viewer, image, image.open()
        self._towards, self._axes = _directions(source.geometry.affine), source.geometry.axes
        self._seen: tuple[int, int, list[PaintClass]] = 0, 0, []
        self._is_settling = False
        twin = self._find_twin()
        self._place = self._place_layers(source, twin)
        self._images = self._make_images(source, twin)
        appearance = {"colormap": "inferno", "contrast_limits": (0, 255), "blending": "additive"}
        self.uncertainty = napari.layers.Image(
            image.masks.uncertainty,
            rgb=False,
            visible=False,
            **appearance,
            **self._name("Uncertainty"),
        )
        self.masks = napari.layers.Labels(image.masks.numbers, opacity=0.35, **self._name("Masks"))
        self.objects = napari.layers.Labels(
            image.masks.objects,
            colormap=_make_object_colormap(),
            opacity=0.6,
            **self._name("Objects"),
        )
        self.compared = napari.layers.Labels(
            image.masks.compared, opacity=1, **self._name("Compared run")
        )
        self.compared.contour = 1
        self.paint = layers.Labels(
            image.drawing, lambda: self.axis, opacity=0.7, **self._name("Paint")
        )
        for layer in self._layers:
            viewer.add_layer(layer)
        for layer in old:  # Not sooner: napari 0.9 can crash if its last layer goes and more come.
            viewer.layers.remove(layer)
        self.paint.selected_label = replaces.paint.selected_label if replaces else BACKGROUND + 1
        self.paint.brush_size = max(1, round(np.median(source.shape[:3]) / 40))
        self.paint.mode = "paint"
        if replaces:
            self.uncertainty.visible = replaces.uncertainty.visible
            if replaces.volume.shape == self.volume.shape:
                self.paint.brush_size = replaces.paint.brush_size
        names = [
            f"{x} ({to})" if to else x for x, to in zip(self._axes, self._towards, strict=True)
        ]
        viewer.dims.axis_labels = [*viewer.dims.axis_labels[:-3], *names]
        dims = viewer.dims.events
        self._hooks = [dims.order, dims.ndisplay, dims.range]
        self._hooks += [layer.events.editable for layer in self._results]
        for event in self._hooks:
            event.connect(self._settle)
        axis = image.choose_axis()
        planes = sorted(image.drawing.snapshot.slices, key=lambda plane: plane.axis != axis)
        self.go_to(planes[0] if planes else Plane(axis, source.shape[axis] // 2))
        viewer.reset_view()

    @property
    def axis(self) -> int:
        """The axis of the slices that show."""
        return max(0, self._viewer.dims.order[-3] - self._viewer.dims.ndim + 3)

    @property
    def plane(self) -> Plane:
        """The slice that shows."""
        if self.paint not in self._viewer.layers and self._viewer.dims.ndim < 3:
            return Plane(0, 0)
        position = round(self.paint.world_to_data(self._viewer.dims.point)[self.axis])
        return Plane(self.axis, int(np.clip(position, 0, self.volume.shape[self.axis] - 1)))

    def find_voxel(self, position: Sequence[float]) -> Voxel | None:
        """Returns the voxel of the slice that shows at a place in napari's world, if any."""
        voxel = [round(each) for each in self.paint.world_to_data(position)]
        voxel[self.axis] = self.plane.position
        is_inside = all(0 <= x < size for x, size in zip(voxel, self.volume.shape, strict=False))
        return tuple(voxel) if is_inside and self._viewer.dims.ndisplay == 2 else None

    def go_to(self, plane: Plane) -> None:
        self.take_brush()
        self.turn_to(plane.axis)
        start, _, step = self._range(plane.axis)
        self._viewer.dims.set_point(plane.axis - 3, start + plane.position * step)

    def take_brush(self) -> None:
        """Makes the layer Paint the active one, and brings back any layer that has been deleted."""
        for layer in self._layers:
            if layer not in self._viewer.layers:
                self._viewer.layers.append(layer)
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

    def update(self, classes: Classes) -> None:
        """Redraws whatever has changed."""
        image, (paint, masks, listed) = self.image, self._seen
        self._seen = image.drawing.version, image.masks.version, list(classes)
        if self.paint.data is not self.paint.brushed:  # No run would see other data.
            self.paint.data = self.paint.brushed
        if listed != self._seen[2]:
            titles = {0: "none", **{each.number: each.title for each in classes}}
            names = {"index": list(titles), "class": list(titles.values())}
            for layer in (self.paint, self.masks, self.compared):
                layer.colormap, layer.features = _make_colormap(classes), names
        if paint != self._seen[0]:
            for layer in (self.paint, self.masks, self.objects):
                layer.refresh(extent=False)
        if masks != self._seen[1]:
            for layer in (self.uncertainty, *self._results):
                layer.refresh(extent=False)

    def disconnect(self) -> None:
        """Lets go of the viewer."""
        for event in self._hooks:
            event.disconnect(self._settle)

    @property
    def _layers(self) -> list[Any]:
        """From the bottom up. Paint of one colour must not hide the colours of the objects."""
        return [
            *self._images,
            self.uncertainty,
            self.masks,
            self.paint,
            self.objects,
            self.compared,
        ]

    @property
    def _results(self) -> list[Any]:
        return [self.masks, self.objects, self.compared]

    def _name(self, name: str) -> dict[str, Any]:
        """Returns the arguments that all our layers have."""
        return {"name": name, "metadata": {layers.OURS: True}, **self._place}

    def _find_twin(self) -> Any:
        """Returns the user's own layer of this image, if there is one."""
        for layer in layers.list_others(self._viewer, napari.layers.Image):
            file = Path(layer.source.path or "").name
            is_named = to_file_name(layer.name) == self.image.name
            if layers.has_shape(layer, self.volume.shape) and (
                is_named or file == self.image.input.path.name
            ):
                return layer
        return None

    def _place_layers(self, source: Source, twin: Any) -> dict[str, Any]:
        """Returns where our layers lie, and moves the user's layers without a scale there."""
        geometry = source.geometry
        scale = geometry.spacing or (1.0, *(geometry.pixel_size or (1.0, 1.0)))
        place: dict[str, Any] = {"scale": scale, "units": ("pixel",) * 3}
        if twin is not None:
            place["translate"] = (0.0, *twin.translate)[-3:]
            if layers.is_calibrated(twin):
                place["scale"] = (1.0, *twin.scale)[-3:]
                place["units"] = (twin.units[0], *twin.units)[-3:]
        for kind in (napari.layers.Image, napari.layers.Labels):
            for layer in layers.list_others(self._viewer, kind):
                if layers.has_shape(layer, source.shape) and not layers.is_calibrated(layer):
                    layers.lend_scale(layer, place["scale"], place["units"])
        return place

    def _make_images(self, source: Source, twin: Any) -> list[Any]:
        sample, channels = self.volume[source.shape[0] // 2], source.shape[3]
        if channels == 3 and source.has_colours and source.dtype.kind == "u":
            limits = (0, 255) if source.dtype == np.uint8 else (0, max(1, int(sample.max())))
            appearance = {"rgb": True, "contrast_limits": limits}
            return [napari.layers.Image(self.volume, **appearance, **self._name("Input"))]
        shown = []
        for index in range(channels):
            low, high = np.percentile(sample[..., index].astype(float), [0.1, 99.9])
            appearance = {"rgb": False, "contrast_limits": (low, max(high, low + 1e-6))}
            if channels > 1:
                appearance |= {"colormap": _TINTS[index % len(_TINTS)], "blending": "additive"}
            elif twin is not None:
                appearance |= {
                    "colormap": twin.colormap.name,
                    "contrast_limits": twin.contrast_limits,
                }
            named = self._name(f"Channel {index}" if channels > 1 else "Input")
            shown.append(napari.layers.Image(Channel(self.volume, index), **appearance, **named))
        return shown

    def _upright_first(self, axis: int) -> tuple[int, int]:
        """Of the two axes of a slice, the one that runs up the screen sorts first."""
        rank = {"S": 0, "I": 0, "A": 1, "P": 1}.get(self._towards[axis], 2)
        by_name = {"sample": 0, "z": 0, "y": 1}.get(self._axes[axis], 2)
        return rank, by_name

    def _range(self, axis: int) -> tuple[float, float, float]:
        """Returns where the first and the last slice of an axis lie, and the step between two."""
        start, step = float(self.paint.translate[axis]), float(self.paint.scale[axis])
        return start, start + step * (self.volume.shape[axis] - 1), step

    def _settle(self, *_: Any) -> None:
        """Keeps the view upright, and the slider on our slices, whatever other layers there are."""
        dims = self._viewer.dims
        if self._is_settling or self.paint not in self._viewer.layers or dims.ndim < 3:
            return
        self._is_settling = True
        try:
            towards = ("",) * (dims.ndim - 3) + self._towards
            vertical, horizontal = (towards[axis] for axis in dims.order[-2:])
            self._viewer.scene.camera.orientation2d = (
                "up" if vertical and vertical in _UP else "down",
                "left" if horizontal and horizontal in _LEFT else "right",
            )
            if min(self.paint.scale) > 0:
                dims.range = (*dims.range[:-3], *map(self._range, range(3)))
            self.paint.editable = dims.ndisplay == 2
            for layer in self._results:
                layer.editable = False
        finally:
            self._is_settling = False


def _directions(affine: np.ndarray | None) -> tuple[str, ...]:
    """Where each axis points in the patient, such as "S" for superior, if the file says."""
    if affine is None:
        return "", "", ""
    return tuple(code or "" for code in nibabel.aff2axcodes(affine))


def _make_object_colormap() -> CyclicLabelColormap:
    """Returns bright colours, far apart for neighbouring numbers, and none blue as Background."""
    hues = (0.72 + 0.76 * (0.618 * np.arange(_OBJECT_COLOURS) % 1)) % 1
    colours = [
        (*colorsys.hsv_to_rgb(hue, 1 - 0.4 * (n % 3 == 2), 1), 1) for n, hue in enumerate(hues)
    ]
    return CyclicLabelColormap(colors=[(0, 0, 0, 0), *colours])


def _make_colormap(classes: Classes) -> DirectLabelColormap:
    """Each layer needs its own, since a colormap also holds the selected label."""
    table: dict[int | None, tuple[float, ...]] = {None: (1, 1, 1, 1), 0: (0, 0, 0, 0)}
    table |= {each.number: (*(level / 255 for level in each.colour), 1) for each in classes}
    return DirectLabelColormap(color_dict=table)
