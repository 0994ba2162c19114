"""A sequence of image files as a volume."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Self

import numpy as np

from blr_keras.data.formats.image_file import (
    PICTURE_SUFFIXES,
    Picture,
    frames_and_masks,
    list_pictures,
)
from blr_keras.data.formats.source import ReadOptions, Source, format_shape
from blr_keras.errors import InputError


class ImageSource(Source):
    """One frame a picture. Alpha is dropped, and grey frames among colour ones become colour."""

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
        source = cls(path, frames, options.max_frames)
        if len(frames) < len(pictures):
            kept = set(frames)
            example = next(picture for picture in pictures if picture not in kept).path.name
            count = len(pictures) - len(frames)
            source.notes = [f"{count} files named like {example} are not taken for frames"]
        return source

    def __init__(self, path: Path, pictures: Sequence[Picture], max_frames: int | None) -> None:
        self._pictures = pictures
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
        self.all_frame_names = tuple(named)
        self.slice_files = tuple(picture.path.name for picture in pictures)
        self.pixel_size, self.unit = pictures[0].calibration()

    def _file_of(self, index: int) -> Path:
        return self._pictures[index].path

    def _decode(self, start: int = 0) -> Iterator[np.ndarray]:
        for picture in self._pictures[start:]:
            pixels = picture.decode()
            values = pixels.values
            if pixels.palette:
                values = np.frombuffer(pixels.palette, np.uint8).reshape(-1, 3)[values[..., 0]]
            yield values if values.shape == self.shape[1:] else values.repeat(3, axis=2)

    _decode_from = _decode
