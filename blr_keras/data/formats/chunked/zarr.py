"""Zarr and OME-Zarr stores, through zarr."""

import contextlib
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from blr_keras.data import units
from blr_keras.data.formats.chunked.array import ChunkedSource, axis_letters, choose_array
from blr_keras.data.formats.source import ReadOptions, Segment, valid_spacing
from blr_keras.errors import import_format

_MARKERS = ("zarr.json", ".zarray", ".zgroup")


@dataclasses.dataclass(frozen=True)
class AxisTransform:
    """Index `i` of an axis lies at `i * scale + translation`. None means that none is stated."""

    scale: float = 1.0
    translation: float | None = None
    unit: str | None = None


class ZarrSource(ChunkedSource):
    """An array, the one image in a group, or the finest level of an OME-Zarr image."""

    extensions = (".zarr",)
    format_name = "Zarr"
    suffix = ".zarr"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return any((path / marker).is_file() for marker in _MARKERS)

    @classmethod
    def open(cls, path: Path, options: ReadOptions) -> Self:
        return cls(path, options)

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._zarr = import_format("zarr", path)
        # A Path, unlike a string, is never taken for the address of a server.
        node = self._zarr.open(path.absolute(), mode="r")
        if isinstance(node, self._zarr.Group) and not _multiscale(node):
            images = self._images(node)
            name = choose_array({name: _finest(image) for name, image in images.items()}, path)
            node, self.notes = images[name], [f"the array {name}"]
        self._array, self._scales = _finest(node), _multiscale(node)
        self._names = getattr(self._array.metadata, "dimension_names", None)
        axes = self._scales.get("axes", "tczyx" if self._scales else None) or ()
        self._ome_axes = [axis if isinstance(axis, Mapping) else {"name": axis} for axis in axes]
        declared = axis_letters([axis["name"] for axis in self._ome_axes] or self._names)
        super().__init__(path, self._array, declared, options, path)
        if self._scales:
            self.format_name = "OME-Zarr"
            self._read_spacing()
            self.segments = _segments(_ome(node).get("image-label", {}))

    @property
    def masks_name(self) -> str:
        path = self.path.absolute()
        stores = (each for each in (path, *path.parents) if each.suffix.lower() == self.suffix)
        return next((store.name for store in stores), path.name + self.suffix)

    @property
    def transforms(self) -> list[AxisTransform]:
        """Where OME's metadata places frames, rows and columns. Empty for a plain array."""
        if not self._scales or len(self._ome_axes) != self._array.ndim:
            return []
        scales, shifts, is_translated = np.ones(self._array.ndim), np.zeros(self._array.ndim), False
        for owner in (self._scales["datasets"][0], self._scales):
            for step in owner.get("coordinateTransformations", ()):
                factors = step.get("scale", 1)
                scales, shifts = scales * factors, shifts * factors + step.get("translation", 0)
                is_translated |= "translation" in step
        units = [axis.get("unit") for axis in self._ome_axes]
        return [
            AxisTransform()
            if axis is None
            else AxisTransform(scales[axis], shifts[axis] if is_translated else None, units[axis])
            for axis in self._layout.spatial
        ]

    def write_like(
        self, path: Path, frames: Iterable[np.ndarray], dtype: np.dtype, segments: Sequence[Segment]
    ) -> None:
        layout, version = self._masks_layout, self._array.metadata.zarr_format
        options = {"shape": layout.stored, "chunks": self._masks_chunks, "dtype": dtype}
        if self._names:
            options["dimension_names"] = self._names[: len(layout.stored)]
        if not self._scales:
            array = self._zarr.create_array(path, zarr_format=version, **options)
        else:
            level = {**self._scales["datasets"][0], "path": "0"}
            ome = {"multiscales": [{**self._scales, "datasets": [level]}]}
            attributes: dict[str, Any] = ome
            if dtype.kind != "f":
                attributes["image-label"] = describe_segments(segments)
            if version == 3:
                attributes = {"ome": {"version": "0.5", **attributes}}
            else:
                options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
            group = self._zarr.create_group(path, zarr_format=version, attributes=attributes)
            array = group.create_array("0", **options)
        self._fill(array, frames, segments)

    def _images(self, group: Any, prefix: str = "") -> dict[str, Any]:
        """Returns the arrays and the OME images in a group, at any depth."""
        found = {prefix + name: array for name, array in sorted(group.arrays())}
        for name, inner in sorted(group.groups()):
            is_image = bool(_multiscale(inner))
            found |= {prefix + name: inner} if is_image else self._images(inner, f"{prefix}{name}/")
        return found

    def _read_spacing(self) -> None:
        scales = [
            step["scale"]
            for owner in (self._scales["datasets"][0], self._scales)
            for step in owner.get("coordinateTransformations", ())
            if "scale" in step
        ]
        if not scales or len(self._ome_axes) != self._array.ndim:
            return
        depth, plane = self._layout.depth_axis, list(self._layout.spatial[1:])
        own_units = [axis.get("unit") for axis in self._ome_axes]
        self.unit = units.normalise(own_units[plane[1]])
        sizes = [
            units.convert([size], own, self.unit)[0] if units.are_convertible(own, self.unit) else 0
            for size, own in zip(np.prod(scales, axis=0), own_units, strict=True)
        ]
        self.pixel_size = valid_spacing([sizes[axis] for axis in plane], 2)
        if depth is not None and self.axes[0] == "z":
            self.spacing = valid_spacing([sizes[axis] for axis in (depth, *plane)])

    def _opened(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext(self._array)


def _ome(node: Any) -> Mapping[str, Any]:
    """Returns OME's attributes, which from version 0.5 on lie one level down."""
    return node.attrs.get("ome", node.attrs)


def _multiscale(node: Any) -> Mapping[str, Any]:
    return _ome(node).get("multiscales", [{}])[0] if hasattr(node, "groups") else {}


def _finest(node: Any) -> Any:
    scales = _multiscale(node)
    return node[scales["datasets"][0]["path"]] if scales else node


def _segments(label: Mapping[str, Any]) -> list[Segment]:
    names = {each["label-value"]: each.get("name", "") for each in label.get("properties", ())}
    colours = {each["label-value"]: each.get("rgba") for each in label.get("colors", ())}
    return [
        Segment(int(id_), str(names.get(id_, "")), bytes((colours.get(id_) or [])[:3]) or None)
        for id_ in sorted(names.keys() | colours.keys())
    ]


def describe_segments(segments: Sequence[Segment]) -> dict[str, Any]:
    """Returns OME's "image-label" for these segments."""
    colours = [
        {"label-value": s.id, "rgba": [*s.colour, 255 if s.id else 0]} for s in segments if s.colour
    ]
    names = [{"label-value": s.id, "name": s.name} for s in segments if s.name]
    return {"colors": colours, "properties": names} if names else {"colors": colours}
