"""What HDF5 and Zarr have in common: choosing an array, its axes, and streaming it."""

import abc
import contextlib
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data.formats.axes import Layout, array_layout
from blr_keras.data.formats.source import (
    NAMES_KEY,
    ReadOptions,
    Segment,
    Source,
    format_shape,
    names_as_json,
    names_from_json,
    valid_spacing,
)
from blr_keras.data.memory import available_memory
from blr_keras.errors import InputError

_BLOCK_BYTES = 256 * 2**20
CHUNK_SIDE = 1024
_AXIS_WORDS = {"channel": "c", "channels": "c", "time": "t"}
# The attributes in which ilastik, Fiji and others describe an array's axes.
_KEPT_ATTRIBUTES = ("axistags", "_ARRAY_DIMENSIONS", "axes", "element_size_um")


class ChunkedSource(Source):
    """An array in a container. Subclasses open it in `_opened`."""

    def __init__(
        self, path: Path, array: Any, declared: str | None, options: ReadOptions, shown: Path
    ) -> None:
        """Reads an array's shape and attributes.

        Args:
            path: The container.
            array: The open array.
            declared: Its axes as letters, if the container names them.
            options: They may name other axes.
            shown: What messages call the array.
        """
        attributes = dict(array.attrs)
        self._attributes = {key: attributes[key] for key in _KEPT_ATTRIBUTES if key in attributes}
        declared = declared or _declared_axes(attributes)
        self._layout = array_layout(tuple(array.shape), declared, options, shown)
        super().__init__(path, self._layout.shape, array.dtype)
        self.axes, self.times = self._layout.names, self._layout.times
        if "element_size_um" in attributes:  # It is always z, y, x.
            self.spacing, self.unit = valid_spacing(attributes["element_size_um"]), "µm"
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

    def _decode(self, start: int = 0) -> Iterator[np.ndarray]:
        with self._opened() as array:
            for first in range(start, self.shape[0], self._block_depth):
                stop = min(first + self._block_depth, self.shape[0])
                yield from self._layout.frames(array[self._layout.select(first, stop, self.time)])

    _decode_from = _decode

    @property
    def _masks_layout(self) -> Layout:
        return self._layout.for_masks(self.shape[0])

    @property
    def _masks_chunks(self) -> tuple[int, ...]:
        layout = self._masks_layout
        sizes = zip(layout.stored, layout.axes, strict=True)
        return tuple(min(size, CHUNK_SIDE) if axis in "yx" else 1 for size, axis in sizes)

    def _fill(self, array: Any, frames: Iterable[np.ndarray], segments: Sequence[Segment]) -> None:
        """Writes frames of ids into an array of `_masks_layout`, and describes them."""
        layout = self._masks_layout
        for number, frame in enumerate(frames):
            time, index = divmod(number, self.shape[0])
            array[layout.select(index, index + 1, time)] = layout.block(frame[None])
        array.attrs.update(self._attributes)
        if names := names_as_json(segments):
            array.attrs[NAMES_KEY] = names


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
