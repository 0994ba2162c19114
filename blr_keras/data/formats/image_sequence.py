"""A sequence of image files as a volume."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from blr_keras.data.formats.channel_stack import ChannelStack
from blr_keras.data.formats.image_file import (
    PICTURE_SUFFIXES,
    TIME_KEY,
    Picture,
    frames_and_masks,
    list_pictures,
    save_mask,
)
from blr_keras.data.formats.metadata import file_names
from blr_keras.data.formats.source import ReadOptions, Source, format_shape
from blr_keras.data.formats.writing import Output, Writable
from blr_keras.data.geometry import Geometry
from blr_keras.errors import InputError


class ImageSource(Writable):
    """A picture for each frame, or for each channel of each frame if their names say so.

    Alpha is dropped, and grey frames among colour ones become colour.
    """

    extensions = PICTURE_SUFFIXES
    format_name = "pictures"
    is_sequence = True
    written_extensions = (".png",)
    needs_own_input = True
    holds_directions = False
    largest_id = 2**16 - 1

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return path.is_dir() or super().recognises(path)

    @classmethod
    def open(cls, path: Path, options: ReadOptions) -> Source:
        pictures = list_pictures(path) if path.is_dir() else [Picture(path)]
        frames = frames_and_masks(pictures)[0] or pictures
        channels = file_names.split_channels([picture.path for picture in frames])
        file_names.check_one_axis(channels[0])
        parts = [cls(path, list(map(Picture, files)), options.max_frames) for files in channels]
        source: Source = parts[0]
        if len(parts) > 1:
            source, names = ChannelStack(parts), ", ".join(files[0].name for files in channels)
            source.notes = [f"a file for each channel: frame 0 is {names}"]
        if len(frames) < len(pictures):
            kept = set(frames)
            example = next(picture for picture in pictures if picture not in kept).path.name
            count = len(pictures) - len(frames)
            note = f"{count} files named like {example} are not taken for frames"
            source.notes = [*source.notes, note]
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
        is_jpeg = any(picture.path.suffix.lower() in (".jpg", ".jpeg") for picture in pictures)
        is_timed = is_jpeg or pictures[0].text(TIME_KEY)
        geometry = Geometry(
            ("frame", "y", "x"), time_axis=0 if is_timed else None, is_photograph=channels == 3
        )
        sizes, unit = pictures[0].calibration()
        geometry = geometry.with_sizes(sizes, unit) if sizes else geometry
        super().__init__(path, (len(pictures), *first[:2], channels), dtype, geometry)
        self.all_frame_names = tuple(named)
        self.slice_files = tuple(picture.path.name for picture in pictures)

    @classmethod
    def write(cls, output: Output) -> None:
        """Writes the mask of a `PictureCase`. nnU-Net's reader would expand a palette."""
        if not output.has_ids:
            raise InputError(f"{output.path.name} can hold only ids. Write values as .tif or .npy.")
        (ids,) = output.frames
        save_mask(output.path, ids, output.segments, output.source.geometry, is_case=True)

    def file_of(self, index: int) -> Path:
        return self._pictures[index].path

    def _decode(self, start: int) -> Iterator[np.ndarray]:
        for picture in self._pictures[start:]:
            pixels = picture.decode()
            values = pixels.values
            if pixels.palette:
                values = np.frombuffer(pixels.palette, np.uint8).reshape(-1, 3)[values[..., 0]]
            yield values if values.shape[2] == self.shape[3] else values.repeat(3, axis=2)


class PictureCase(ImageSource):
    """One picture as a case of a 2D dataset. Its mask is one PNG, not a folder of them."""

    format_name = "picture"
    is_sequence = False
    suffix = ".png"
