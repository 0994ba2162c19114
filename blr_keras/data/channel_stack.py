"""Several sources on one grid, as the channels of one volume."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from blr_keras.data.formats.source import Segment, Source, format_shape
from blr_keras.errors import InputError

_SHARED_ATTRIBUTES = (
    *("format_name", "extensions", "suffix", "options", "notes", "is_sequence", "is_video"),
    *("axes", "spacing", "pixel_size", "pixel_aspect", "unit", "affine", "stated_affine"),
    *("full_depth", "frame_rate", "slice_files", "slice_axis", "reversed_axes", "other_affines"),
    *("states_position", "as_in_file"),
)


class ChannelStack(Source):
    """Takes its geometry from the first source, and writes results in that one's form."""

    def __init__(self, parts: Sequence[Source]) -> None:
        self._parts, first = parts, parts[0]
        for part in parts[1:]:
            if part.shape[:3] != first.shape[:3]:
                raise InputError(
                    f"{part.path} is {format_shape(part.shape[:3])}, but {first.path.name} is "
                    f"{format_shape(first.shape[:3])}. Resample the channels to one grid."
                )
        shape = (*first.shape[:3], sum(part.shape[-1] for part in parts))
        super().__init__(first.path, shape, np.result_type(*(part.dtype for part in parts)))
        for name in _SHARED_ATTRIBUTES:
            setattr(self, name, getattr(first, name))

    @property
    def held_bytes(self) -> int:
        return sum(part.held_bytes for part in self._parts)

    @property
    def probabilities_suffix(self) -> str:
        return self._parts[0].probabilities_suffix

    def is_own_format(self, path: Path) -> bool:
        return self._parts[0].is_own_format(path)

    def write_like(
        self, path: Path, frames: Iterable[np.ndarray], dtype: np.dtype, segments: Sequence[Segment]
    ) -> None:
        self._parts[0].write_like(path, frames, dtype, segments)

    def write_channels(self, path: Path, frames: Iterable[np.ndarray], channels: int) -> None:
        self._parts[0].write_channels(path, frames, channels)

    def _decode(self) -> Iterator[np.ndarray]:
        frames = zip(*(part.frames() for part in self._parts), strict=True)
        return (np.concatenate(channels, axis=-1) for channels in frames)
