"""Writes predictions in the input's own format, atomically."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image, PngImagePlugin

from blr_keras.data.formats.source import NAMES_KEY, Source, format_shape, names_as_json
from blr_keras.data.labels.label_map import LabelMap
from blr_keras.errors import InputError
from blr_keras.files import PathLike, atomic


def write_masks(
    path: PathLike, frames: Iterable[np.ndarray], source: Source, label_map: LabelMap
) -> None:
    """Writes masks in the input's own form: a folder of PNGs for a sequence, else one file.

    Args:
        path: The folder or file.
        frames: `(height, width)` class indices, for each of the input's frames.
        source: The input.
        label_map: The ids, colours and names that the classes get.
    """
    frames = checked_frames(frames, source)
    with atomic(checked_target(path, source)) as draft:
        if source.is_sequence:
            write_mask_pictures(draft, zip(source.frame_names, frames, strict=True), label_map)
        else:
            source.write_like(
                draft, map(label_map.to_ids, frames), label_map.dtype, label_map.segments
            )


def write_mask_pictures(
    folder: Path, frames: Iterable[tuple[str, np.ndarray]], label_map: LabelMap
) -> None:
    """Makes a folder with a PNG for each name and its class indices."""
    if label_map.dtype.itemsize > 2:
        raise InputError(f"A PNG cannot hold the id {max(label_map.ids)}. Use ids up to 65535.")
    folder.mkdir()
    text = PngImagePlugin.PngInfo()
    if names := names_as_json(label_map.segments):
        text.add_text(NAMES_KEY, names)
    for name, frame in frames:
        image = Image.fromarray(label_map.to_ids(frame))
        if label_map.dtype == np.uint8:
            image.putpalette(label_map.full_palette)
        image.save(folder / f"{name}.png", pnginfo=text)


def write_probabilities(path: PathLike, frames: Iterable[np.ndarray], source: Source) -> None:
    """Writes (H, W, K) frames as one float32 volume."""
    frames = checked_frames(frames, source)
    first = next(frames)
    frames = itertools.chain([first], frames)
    with atomic(checked_target(path, source)) as draft:
        source.write_channels(draft, frames, first.shape[-1])


def checked_target(path: PathLike, source: Source) -> Path:
    """Returns the path, unless writing there would replace the input."""
    path = Path(path).expanduser()
    if source.path.exists() and source.path.resolve().is_relative_to(path.resolve()):
        raise InputError(f"Writing {path} would replace the input {source.path}. Write elsewhere.")
    return path


def checked_frames(frames: Iterable[np.ndarray], source: Source) -> Iterator[np.ndarray]:
    """Yields the frames, refusing any that do not match the source in number or size."""
    for index, frame in itertools.zip_longest(range(source.shape[0]), frames):
        if index is None or frame is None or frame.shape[:2] != source.shape[1:3]:
            raise InputError(
                f"The frames to write must have the size of {source.path}, "
                f"{format_shape(source.shape[:3])}."
            )
        yield frame
