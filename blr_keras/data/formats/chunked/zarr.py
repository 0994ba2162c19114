"""Zarr and OME-Zarr stores, through zarr."""

import contextlib
import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from blr_keras.data import units
from blr_keras.data.formats.chunked.array import (
    ChunkedSource,
    axis_letters,
    choose_array,
    choose_chunks,
    describe,
)
from blr_keras.data.formats.source import ReadOptions, Segment
from blr_keras.data.formats.writing import Output
from blr_keras.data.geometry import valid_spacing
from blr_keras.errors import import_format
from blr_keras.files import read_text

_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_AXIS_TYPES = {"t": "time", "c": "channel"}
_TIME_UNIT = re.compile(r"(nano|micro|milli)?second|minute|hour|day")


class AxisTransform(NamedTuple):
    """Index `i` of an axis lies at `i * scale + translation`. None means that none is stated."""

    scale: float = 1.0
    translation: float | None = None
    unit: str | None = None


class ZarrSource(ChunkedSource):
    """An array, the one image in a group, or the finest level of an OME-Zarr image.

    Attributes:
        transforms: Where OME's metadata places each axis, by its letter. Empty for a plain array.
    """

    extensions = written_extensions = (".zarr",)
    format_name = "Zarr"
    suffix = ".zarr"
    library = "zarr"
    holds_flips = True

    @classmethod
    def recognises(cls, path: Path) -> bool:
        """An empty group does not count: napari-ome-zarr leaves one above a store."""
        if not _is_node(path) or path.suffix.lower() == cls.suffix or (path / ".zarray").is_file():
            return _is_node(path)
        if any(_is_node(each) and each.suffix.lower() != cls.suffix for each in path.iterdir()):
            return True
        return (path / "zarr.json").is_file() and '"shape"' in read_text(path / "zarr.json")

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._zarr = import_format("zarr", path)
        # A Path, unlike a string, is never taken for the address of a server.
        node = self._zarr.open(path.absolute(), mode="r")
        if isinstance(node, self._zarr.Group) and not _multiscale(node):
            images = self._images(node)
            name = choose_array({name: _finest(image) for name, image in images.items()}, path)
            node, self.notes = images[name], [f"the array {name}"]
        self._array, scales = _finest(node), _multiscale(node)
        axes = scales.get("axes", "tczyx" if scales else None) or ()
        axes = [axis if isinstance(axis, Mapping) else {"name": axis} for axis in axes]
        names = getattr(self._array.metadata, "dimension_names", None)
        names = [axis["name"] for axis in axes] or names
        super().__init__(path, self._array, axis_letters(names), options, path)
        self.transforms: dict[str, AxisTransform] = {}
        if scales:
            self.format_name = "OME-Zarr"
            self.segments = _segments(_ome(node).get("image-label", {}))
        if len(axes) == self._array.ndim:
            self._read_transforms(scales, [axis.get("unit") for axis in axes])

    @property
    def masks_name(self) -> str:
        path = self.path.absolute()
        stores = (each for each in (path, *path.parents) if each.suffix.lower() == self.suffix)
        return next((store.name for store in stores), path.name + self.suffix)

    @property
    def files(self) -> tuple[Path, ...]:
        inner, encoding = Path(self._array.path), self._array.metadata.encode_chunk_key
        folders = [self.path / each for each in (*inner.parents, inner)]
        grid = np.ceil(np.divide(self._array.shape, self._array.shards or self._array.chunks))
        chunks = (self.path / inner / encoding(index) for index in np.ndindex(*grid.astype(int)))
        metadata = (folder / name for folder in folders for name in (*_MARKERS, ".zattrs"))
        return tuple(filter(Path.is_file, (*metadata, *chunks)))

    @property
    def spatial_transforms(self) -> list[AxisTransform]:
        """The transforms of frames, rows and columns."""
        letters = ("" if axis is None else self._layout.axes[axis] for axis in self._layout.spatial)
        return [self.transforms.get(letter, AxisTransform()) for letter in letters]

    @classmethod
    def write(cls, output: Output) -> None:
        """Writes OME-Zarr, with ids as a label image. A plain Zarr input gets a plain array."""
        own, zarr = output.input_as(cls), import_format("zarr", output.path)
        layout = output.layout(own._layout if own else None)
        version = own._array.metadata.zarr_format if own else 3
        attributes = describe(output)
        options = {"shape": layout.stored, "chunks": choose_chunks(layout), "dtype": output.dtype}
        if layout.is_named and version == 3:
            options["dimension_names"] = list(layout.axes)
        elif layout.is_named:
            attributes["_ARRAY_DIMENSIONS"] = list(layout.axes)
        is_restated = bool(output.source.file_geometry)
        if own and not own.transforms and not is_restated:
            array = zarr.create_array(output.path, zarr_format=version, **options)
        else:
            transforms = own.transforms if own and not is_restated else _list_transforms(output)
            ome: dict[str, Any] = {
                "multiscales": [_describe_image(layout.axes, transforms, version)]
            }
            ome |= {"image-label": _describe_segments(output.segments)} if output.has_ids else {}
            if version == 2:
                options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
            stated = ome if version == 2 else {"ome": {"version": "0.5", **ome}}
            group = zarr.create_group(output.path, zarr_format=version, attributes=stated)
            array = group.create_array("0", **options)
        array.attrs.update(attributes)
        output.fill(array, layout)

    def _images(self, group: Any, prefix: str = "") -> dict[str, Any]:
        """Returns the arrays and the OME images in a group, at any depth."""
        found = {prefix + name: array for name, array in sorted(group.arrays())}
        for name, inner in sorted(group.groups()):
            is_image = bool(_multiscale(inner))
            found |= {prefix + name: inner} if is_image else self._images(inner, f"{prefix}{name}/")
        return found

    def _read_transforms(self, image: Mapping[str, Any], own_units: Sequence[str | None]) -> None:
        """Sets `transforms` from a multiscale image's metadata, and the geometry from those."""
        owners = (image["datasets"][0], image)
        steps = [step for owner in owners for step in owner.get("coordinateTransformations", ())]
        scales, shifts = np.ones(self._array.ndim), np.zeros(self._array.ndim)
        for step in steps:
            factors = step.get("scale", 1)
            scales, shifts = scales * factors, shifts * factors + step.get("translation", 0)
        is_translated = any("translation" in step for step in steps)
        for axis, (letter, unit) in enumerate(zip(self._layout.axes, own_units, strict=True)):
            unit = unit if _TIME_UNIT.fullmatch(str(unit)) else units.normalise(unit)
            shift = float(shifts[axis]) if is_translated else None
            self.transforms[letter] = AxisTransform(float(scales[axis]), shift, unit)
        if not any("scale" in step for step in steps):
            return
        spatial, geometry = self.spatial_transforms, self.geometry
        unit = units.normalise(spatial[2].unit)
        lengths = [units.convert([x.scale, x.translation or 0], x.unit, unit) for x in spatial]
        if geometry.axes[0] != "z" or self._layout.depth_axis is None:
            lengths[0] = (0, 0)
        sizes = [
            abs(size) if units.are_convertible(each.unit, unit) else 0
            for (size, _), each in zip(lengths, spatial, strict=True)
        ]
        self.geometry = dataclasses.replace(
            geometry,
            spacing=valid_spacing(sizes),
            pixel_size=valid_spacing(sizes[1:], 2),
            unit=unit,
            origin=tuple(start for _, start in lengths) if is_translated else None,
            flipped=tuple(axis for axis, (size, _) in enumerate(lengths) if size < 0),
        ).with_kind(self.shape[0])

    def _opened(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext(self._array)


def _is_node(path: Path) -> bool:
    return any((path / marker).is_file() for marker in _MARKERS)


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


def _list_transforms(output: Output) -> dict[str, AxisTransform]:
    """Returns by letter the transforms that state an output's geometry."""
    geometry = output.source.geometry
    directions = geometry.place()[[2, 1, 0], output.order(x_first=False)]
    transforms = {"t": AxisTransform(step, None, "second")} if (step := geometry.time_step) else {}
    parts = zip("zyx", output.sizes(), output.origin(), directions, strict=True)
    for letter, size, start, direction in parts:
        if size:
            scale = -size if direction < 0 else size
            transforms[letter] = AxisTransform(scale, start or None, geometry.unit)
    return transforms


def _describe_image(
    letters: str, by_letter: Mapping[str, AxisTransform], version: int
) -> dict[str, Any]:
    """Returns OME's entry of "multiscales" for an image of one level, in a version of Zarr."""
    transforms = [by_letter.get(letter, AxisTransform()) for letter in letters]
    axes = [{"name": letter, "type": _AXIS_TYPES.get(letter, "space")} for letter in letters]
    for axis, each in zip(axes, transforms, strict=True):
        if each.unit:
            axis["unit"] = units.in_full(each.unit) if each.unit in units.KNOWN else each.unit
    steps = [{"type": "scale", "scale": [each.scale for each in transforms]}]
    if any(each.translation is not None for each in transforms):
        shifts = [each.translation or 0 for each in transforms]
        steps.append({"type": "translation", "translation": shifts})
    image = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": steps}]}
    return image | ({"version": "0.4"} if version == 2 else {})


def _describe_segments(segments: Sequence[Segment]) -> dict[str, Any]:
    """Returns OME's "image-label" for these segments."""
    colours = [
        {"label-value": s.id, "rgba": [*s.colour, 255 if s.id else 0]} for s in segments if s.colour
    ]
    names = [{"label-value": s.id, "name": s.name} for s in segments if s.name]
    return {"colors": colours, "properties": names} if names else {"colors": colours}
