"""Several sources on one grid, as the channels of one volume."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from blr_keras.data.formats.source import Source, format_shape
from blr_keras.errors import InputError

_SHARED_ATTRIBUTES = (
    *("format_name", "suffix", "probabilities_suffix", "is_sequence", "is_in_millimetres"),
    *("file_geometry", "other_affines", "full_depth", "options", "notes", "slice_files"),
    *("reversed_axes", "all_frame_names"),
)


class ChannelStack(Source):
    """Takes its geometry from the first source, and gets results in that source's format."""

    def __init__(self, parts: Sequence[Source]) -> None:
        self._parts, first = parts, parts[0]
        for part in parts[1:]:
            if part.shape[:3] != first.shape[:3]:
                raise InputError(
                    f"{part.file_of(0)} is {format_shape(part.shape[:3])}, but "
                    f"{first.file_of(0).name} is {format_shape(first.shape[:3])}. Resample the "
                    "channels to one grid."
                )
        shape = (*first.shape[:3], sum(part.shape[-1] for part in parts))
        geometry = dataclasses.replace(first.geometry, is_photograph=False)
        super().__init__(first.path, shape, np.result_type(*(x.dtype for x in parts)), geometry)
        for name in _SHARED_ATTRIBUTES:
            setattr(self, name, getattr(first, name))

    @property
    def primary(self) -> Source:
        return self._parts[0]

    @property
    def files(self) -> tuple[Path, ...]:
        return tuple(file for part in self._parts for file in part.files)

    @property
    def held_bytes(self) -> int:
        return sum(part.held_bytes for part in self._parts)

    def _decode(self, start: int) -> Iterator[np.ndarray]:
        frames = zip(*(part.frames(start) for part in self._parts), strict=True)
        return (np.concatenate(channels, axis=-1) for channels in frames)
