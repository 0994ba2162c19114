"""Writes predictions, atomically: in the input's own format, or in the one that a path names."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from blr_keras.data import conversion
from blr_keras.data.conversion.masks import Masks
from blr_keras.data.formats.image_file import describe_mask
from blr_keras.data.formats.medical.nifti import NiftiSource
from blr_keras.data.formats.source import Source, format_shape, write_npy
from blr_keras.data.labels.label_map import LabelMap
from blr_keras.errors import InputError, optional_import
from blr_keras.files import PathLike, atomic


def write_masks(
    path: PathLike, frames: Iterable[np.ndarray], source: Source, label_map: LabelMap
) -> None:
    """Writes masks with the input's geometry.

    Args:
        path: A file, whose extension gives the format. For a sequence, a path without the
            extension of a volume is a folder of PNGs.
        frames: `(height, width)` class indices, for each of the input's frames. For a volume of a
            stack, those of each time in turn.
        source: The input.
        label_map: The ids, colours and names that the classes get.
    """
    path, frames = checked_target(path, source), checked_frames(frames, source)
    if writes_pictures(path, source):
        with atomic(path) as draft:
            named = zip(source.frame_names, frames, strict=True)
            write_mask_pictures(draft, named, label_map, source)
    else:
        ids = map(label_map.to_ids, frames)
        _write_file(path, Masks(source, ids, label_map.dtype, label_map.segments))


def write_values(
    path: PathLike, frames: Iterable[np.ndarray], source: Source, channels: int
) -> None:
    """Writes any values as float32, with the input's geometry.

    Args:
        path: A file, whose extension gives the format.
        frames: `(height, width, channels)`, in the order that `write_masks` takes.
        source: The input.
        channels: How many they have. Most formats take only one.
    """
    path, frames = checked_target(path, source), checked_frames(frames, source)
    dtype = np.dtype(np.float32)
    if channels == 1:
        check_masks_path(path, source, "values")
        planes = (np.ascontiguousarray(frame[..., 0], dtype) for frame in frames)
        _write_file(path, Masks(source, planes, dtype, ()))
    elif path.suffix.lower() == ".npy":
        with atomic(path) as draft:
            write_npy(draft, frames, (*source.masks_shape, channels), dtype)
    elif source.probabilities_suffix != ".npy" and source.is_own_format(path):
        write_probabilities(path, frames, source)
    else:
        able = " or ".join(dict.fromkeys([source.probabilities_suffix, ".npy"]))
        raise InputError(
            f"{path.name} cannot hold {channels} channels for {source.path}. End its name with "
            f"{able}, or write a file for each channel."
        )


def _write_file(path: Path, masks: Masks) -> None:
    writer = _choose_writer(path, masks.source)
    with atomic(path) as draft:
        if writer:
            writer.write(draft, masks)
        else:
            masks.source.write_like(draft, masks.frames, masks.dtype, masks.segments)


def check_masks_path(path: Path, source: Source, what: str = "masks") -> None:
    """Refuses a file that `write_masks` could not write for this input, before the work is done."""
    if not _choose_writer(path, source) and not source.is_own_format(path):
        able = (each for each in conversion.WRITERS if each.holds_time or source.time is None)
        usual = dict.fromkeys(filter(None, (source.suffix, *(x.extensions[0] for x in able))))
        raise InputError(
            f"The {what} of {source.path} cannot be written as {path.name}. Give it one of these "
            f"extensions: {' '.join(usual)}"
        )


def writes_pictures(path: Path, source: Source) -> bool:
    """Whether `write_masks` makes a folder of PNGs at this path."""
    return source.is_sequence and not conversion.find_writer(path)


def _choose_writer(path: Path, source: Source) -> conversion.Writer | None:
    """Returns None where the source writes its masks itself, under a copy of its file's header."""
    # Only NIfTI, which also holds probabilities, puts a stated spacing into that copy.
    is_header_right = not source.as_in_file or source.format_name == NiftiSource.format_name
    writer = conversion.find_writer(path)
    if not writer or (source.is_own_format(path) and is_header_right):
        return None
    if source.time is not None and not writer.holds_time:
        able = " ".join(each.extensions[0] for each in conversion.WRITERS if each.holds_time)
        raise InputError(
            f"{path.name} cannot hold the {source.times} volumes of {source.path}. Give it one of "
            f"these extensions: {able}"
        )
    if writer.library:
        optional_import(writer.library, f"Writing {path}", extra="formats")
    return writer


def write_mask_pictures(
    folder: Path,
    frames: Iterable[tuple[str, np.ndarray]],
    label_map: LabelMap,
    source: Source | None = None,
) -> None:
    """Makes a folder with a PNG for each name and its class indices.

    Args:
        folder: Where to make it.
        frames: The names, without an extension, and the class indices.
        label_map: The ids, colours and names that the classes get.
        source: The input, if the pictures are to state its spacing.
    """
    if label_map.dtype.itemsize > 2:
        raise InputError(f"A PNG cannot hold the id {max(label_map.ids)}. Use ids up to 65535.")
    folder.mkdir()
    text = describe_mask(label_map.segments, source)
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
    for index, frame in itertools.zip_longest(range(source.times * source.shape[0]), frames):
        if index is None or frame is None or frame.shape[:2] != source.shape[1:3]:
            raise InputError(
                f"The frames to write must have the size of {source.path}, "
                f"{format_shape(source.masks_shape)}."
            )
        yield frame
