"""What HDF5 and Zarr have in common: choosing an array, its axes, and streaming it."""

import abc
import contextlib
import dataclasses
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data.formats.axes import Layout, array_layout
from blr_keras.data.formats.source import (
    NAMES_KEY,
    ReadOptions,
    format_shape,
    names_as_json,
    names_from_json,
)
from blr_keras.data.formats.writing import Output, Writable
from blr_keras.data.geometry import valid_spacing
from blr_keras.data.memory import available_memory
from blr_keras.errors import InputError

_BLOCK_BYTES = 256 * 2**20
_CHUNK_SIDE = 1024
_AFFINE_KEY = "affine_zyx_to_ras_mm"  # Our own, since neither format has a usual field for it.
_AXIS_WORDS = {"channel": "c", "channels": "c", "time": "t"}


class ChunkedSource(Writable):
    """An array in a container. Subclasses open it in `_opened`."""

    takes_axes = True
    holds_directions = False

    def __init__(
        self, path: Path, array: Any, declared: str | None, options: ReadOptions, shown: Path
    ) -> None:
        """Reads an array's shape and attributes.

        Args:
            path: The container.
            array: The open array.
            declared: The array's axes as letters, if the container names them.
            options: The read options, which may name other axes.
            shown: What messages call the array.
        """
        attributes = dict(array.attrs)
        declared = declared or _declared_axes(attributes)
        self._layout = array_layout(tuple(array.shape), declared, options, shown)
        geometry = self._layout.geometry(array.dtype)
        if "element_size_um" in attributes:  # It is always z, y, x.
            spacing = valid_spacing(attributes["element_size_um"])
            geometry = dataclasses.replace(geometry, spacing=spacing, unit="µm")
        if _AFFINE_KEY in attributes and geometry.spacing:
            affine = np.array(attributes[_AFFINE_KEY], float).reshape(4, 4)
            geometry = dataclasses.replace(geometry, affine=affine)
        super().__init__(path, self._layout.shape, array.dtype, geometry)
        self.times = self._layout.times
        self.segments = names_from_json(attributes.get(NAMES_KEY))
        # A chunk is decompressed whole, so all its slices are read at once where they fit.
        axis, frame_bytes = self._layout.depth_axis, math.prod(self.shape[1:]) * self.dtype.itemsize
        chunk_depth = array.chunks[axis] if array.chunks and axis is not None else 1
        room = min(_BLOCK_BYTES, available_memory() // 8)
        self._block_depth = max(1, min(chunk_depth, room // frame_bytes))

    @property
    def held_bytes(self) -> int:
        frames = 3 + 2 * min(self._block_depth, self.shape[0])
        return frames * math.prod(self.shape[1:]) * self.dtype.itemsize

    @abc.abstractmethod
    def _opened(self) -> contextlib.AbstractContextManager[Any]:
        """Opens the array."""

    def _decode(self, start: int) -> Iterator[np.ndarray]:
        with self._opened() as array:
            for first in range(start, self.shape[0], self._block_depth):
                stop = min(first + self._block_depth, self.shape[0])
                yield from self._layout.frames(array[self._layout.select(first, stop, self.time)])


def choose_chunks(layout: Layout) -> tuple[int, ...]:
    """Returns chunks that lie within one plane."""
    sizes = zip(layout.stored, layout.axes, strict=True)
    return tuple(min(size, _CHUNK_SIDE) if axis in "yx" else 1 for size, axis in sizes)


def describe(output: Output) -> dict[str, Any]:
    """Returns an array's attributes: its ids' names, its spacing as Fiji reads it, its affine."""
    geometry, names = output.source.geometry, names_as_json(output.segments)
    attributes: dict[str, Any] = {NAMES_KEY: names} if names else {}
    if geometry.spacing and geometry.unit:
        attributes["element_size_um"] = output.sizes("µm")
    if geometry.affine is not None:
        attributes[_AFFINE_KEY] = geometry.affine[:, [*output.order(x_first=False), 3]].tolist()
    return attributes


def choose_array(arrays: Mapping[str, Any], container: Path) -> str:
    """Returns the name of the one array that could be an image."""
    images = {
        name: array
        for name, array in arrays.items()
        if array.dtype.kind in "buif" and sum(size > 1 for size in array.shape or ()) >= 2
    }
    # Small tables, such as a transform, often lie beside the image.
    images = {name: a for name, a in images.items() if sorted(a.shape)[-2] > 4} or images
    if len(images) == 1:
        return next(iter(images))
    if not images:
        raise InputError(f"{container} holds no array of numbers with two or more axes. Check it.")
    listed = [f"{name} ({format_shape(array.shape)})" for name, array in images.items()]
    raise InputError(
        f"{container} holds {len(images)} arrays: {', '.join(listed[:12])}. Choose one by adding "
        f"its name to the path, as in {container / next(iter(images))}."
    )


def axis_letters(names: Iterable[Any] | None) -> str | None:
    """Returns names of axes as letters, or None unless all are known."""
    words = [name.decode() if isinstance(name, bytes) else str(name) for name in names or ()]
    letters = [_AXIS_WORDS.get(word.lower(), word.lower()) for word in words]
    return "".join(letters) if {"y", "x"} <= set(letters) <= set("tzyxc") else None


def _declared_axes(attributes: Mapping[str, Any]) -> str | None:
    if "axistags" in attributes:
        return axis_letters(axis["key"] for axis in json.loads(attributes["axistags"])["axes"])
    names = attributes.get("_ARRAY_DIMENSIONS", attributes.get("axes", ""))
    names = names.decode() if isinstance(names, bytes) else names
    return axis_letters(list(names)) if isinstance(names, Iterable) else None
