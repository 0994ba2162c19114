"""A sequence of image files as a volume."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Self

import numpy as np
from PIL import Image

from blr_keras.data.formats.image_file import (
    CASE_KEY,
    PICTURE_SUFFIXES,
    Picture,
    describe_mask,
    frames_and_masks,
    list_pictures,
)
from blr_keras.data.formats.metadata import file_names
from blr_keras.data.formats.source import (
    ReadOptions,
    Segment,
    Source,
    format_shape,
)
from blr_keras.errors import InputError


class ImageSource(Source):
    """A picture for each frame, or for each channel of each frame if their names say so.

    Alpha is dropped, and grey frames among colour ones become colour.
    """

    extensions = PICTURE_SUFFIXES
    format_name = "pictures"
    axes = ("frame", "y", "x")
    is_sequence = True

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return path.is_dir() or super().recognises(path)

    @classmethod
    def open(cls, path: Path, options: ReadOptions) -> Self:
        pictures = list_pictures(path) if path.is_dir() else [Picture(path)]
        frames = frames_and_masks(pictures)[0] or pictures
        channels = file_names.split_channels([picture.path for picture in frames])
        file_names.check_one_axis(channels[0])
        source, *others = (
            cls(path, list(map(Picture, files)), options.max_frames) for files in channels
        )
        if others:
            source.add_channels(others)
        if len(frames) < len(pictures):
            kept = set(frames)
            example = next(picture for picture in pictures if picture not in kept).path.name
            count = len(pictures) - len(frames)
            note = f"{count} files named like {example} are not taken for frames"
            source.notes = [*source.notes, note]
        return source

    def __init__(self, path: Path, pictures: Sequence[Picture], max_frames: int | None) -> None:
        self._pictures = pictures
        self._other_channels: Sequence[ImageSource] = ()
        named: dict[str, Picture] = {}
        for picture in pictures:
            if (twin := named.setdefault(picture.path.stem, picture)) is not picture:
                raise InputError(
                    f"{picture.path} and {twin.path.name} would be frames of the same name. "
                    "Keep the frames in a folder of their own."
                )
        first, dtype = pictures[0].header()
        channels = first[2]
        for picture in pictures[1:max_frames]:
            shape, other = picture.header()
            colours_agree = shape[2] == channels or {shape[2], channels} == {1, 3}
            if shape[:2] != first[:2] or other != dtype or not colours_agree:
                raise InputError(
                    f"{picture.path} is {format_shape(shape)} (height x width x channels, "
                    f"{other}), but {pictures[0].path.name} is {format_shape(first)} ({dtype}). "
                    "All frames must be alike: convert it, or move it out of the folder."
                )
            channels = max(channels, shape[2])
        super().__init__(path, (len(pictures), *first[:2], channels), dtype)
        self._own_channels = channels
        self.all_frame_names = tuple(named)
        self.slice_files = tuple(picture.path.name for picture in pictures)
        sizes, unit = pictures[0].calibration()
        if sizes:
            self.set_spacing(sizes, unit)

    def add_channels(self, others: Sequence["ImageSource"]) -> None:
        """Appends the channels of sequences that have a picture for each of these frames."""
        for other in others:
            if other.shape[1:3] != self.shape[1:3]:
                raise InputError(
                    f"{self.path / other.slice_files[0]} is {format_shape(other.shape[1:3])}, but "
                    f"{self.slice_files[0]}, another channel of its frame, is "
                    f"{format_shape(self.shape[1:3])}. Resample the channels to one size."
                )
        parts = [self, *others]
        self._other_channels = others
        self.shape = (*self.shape[:3], sum(part.shape[3] for part in parts))
        self.dtype = np.result_type(*(part.dtype for part in parts))
        names = ", ".join(part.slice_files[0] for part in parts)
        self.notes = [f"a file for each channel: frame 0 is {names}"]

    def _file_of(self, index: int) -> Path:
        return self._pictures[index].path

    def _decode(self, start: int = 0) -> Iterator[np.ndarray]:
        others = [other.frames(start) for other in self._other_channels]
        for picture in self._pictures[start:]:
            pixels = picture.decode()
            values = pixels.values
            if pixels.palette:
                values = np.frombuffer(pixels.palette, np.uint8).reshape(-1, 3)[values[..., 0]]
            if values.shape[2] != self._own_channels:
                values = values.repeat(3, axis=2)
            yield np.concatenate([values, *map(next, others)], axis=2) if others else values

    _decode_from = _decode


class PictureCase(ImageSource):
    """One picture as a case of a 2D dataset. Its mask is one PNG, not a folder of them."""

    format_name = "picture"
    is_sequence = False
    suffix = ".png"

    @property
    def masks_extensions(self) -> tuple[str, ...]:
        return (self.suffix,)

    def write_like(
        self, path: Path, frames: Iterable[np.ndarray], dtype: np.dtype, segments: Sequence[Segment]
    ) -> None:
        if dtype.itemsize > 2:
            top = max(segment.id for segment in segments)
            raise InputError(f"A PNG cannot hold the id {top}. Use ids up to 65535.")
        (ids,) = frames
        image, text = Image.fromarray(ids), describe_mask(segments, self)
        text.add_text(CASE_KEY, "1")
        # As in nnU-Net's own labels, the ids are grey levels: its reader would expand a palette.
        image.save(path, "PNG", pnginfo=text)
