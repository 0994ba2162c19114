"""Writes predictions, atomically: in the input's own format, or in the one that a path names."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from absl import logging

from blr_keras.data.formats.image_file import save_mask
from blr_keras.data.formats.image_sequence import ImageSource
from blr_keras.data.formats.registry import FORMATS
from blr_keras.data.formats.source import Source, format_shape
from blr_keras.data.formats.writing import Output, Writable
from blr_keras.data.geometry import Geometry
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
        frames: (H, W) class indices for each of the input's frames; for a stack, for each time in
            turn.
        source: The input.
        label_map: The ids, colours and names that the classes get.
    """
    path, frames = checked_target(path, source), checked_frames(frames, source)
    check_ids(path, source, label_map)
    with atomic(path) as partial:
        if writes_pictures(path, source):
            named = zip(source.frame_names, frames, strict=True)
            write_mask_pictures(partial, named, label_map, source.geometry)
        else:
            ids = map(label_map.to_ids, frames)
            output = Output(partial, source, ids, label_map.dtype, label_map.segments)
            _write(choose_format(path, source), output)


def write_values(path: PathLike, frames: Iterable[np.ndarray], source: Source) -> None:
    """Writes (H, W, C) frames, such as probabilities, as float32 with the input's geometry."""
    path, frames = checked_target(path, source), checked_frames(frames, source)
    first, dtype = next(frames), np.dtype(np.float32)
    channels = first.shape[2:] if first.shape[2] > 1 else ()
    kind, shape = choose_format(path, source, first.shape[2]), (*first.shape[:2], *channels)
    frames = (
        np.ascontiguousarray(x, dtype).reshape(shape) for x in itertools.chain([first], frames)
    )
    with atomic(path) as partial:
        _write(kind, Output(partial, source, frames, dtype, channels=channels))


def _write(kind: type[Writable], output: Output) -> None:
    """Writes a file, and says what it cannot hold of the input's place."""
    kind.write(output)
    geometry = output.source.geometry
    place = geometry.place()[:3, [*geometry.xyz, 3]]
    directions = place[:, :3] / np.linalg.norm(place[:, :3], axis=0)
    directions = abs(directions) if kind.holds_flips else directions
    lost = ["position"] * bool(place[:, 3].any() and not kind.holds_origin)
    lost += ["directions"] * (
        not (kind.holds_directions or np.allclose(directions, np.eye(3), atol=1e-4))
    )
    if lost and not output.channels:
        logging.warning(
            "%s has no field for the %s of %s. Its voxels match the input's, but only NIfTI, NRRD "
            "and MetaImage lie over it in a viewer.",
            *(output.path.name, " and ".join(lost), output.source.path),
        )


def check_ids(path: Path, source: Source, label_map: LabelMap) -> None:
    """Refuses ids that the masks at `path` could not hold exactly."""
    kind = ImageSource if writes_pictures(path, source) else choose_format(path, source)
    if max(label_map.ids) > kind.largest_id:
        raise InputError(
            f"The masks of {source.path} cannot hold the id {max(label_map.ids)} as "
            f"{kind.format_name}. Use ids up to {kind.largest_id}, or write .h5, .zarr or .nrrd."
        )


def choose_format(path: Path, source: Source, channels: int = 1) -> type[Writable]:
    """Returns the format that a file's extension names, if it can hold this input's results."""
    able = [
        kind
        for kind in FORMATS
        if issubclass(kind, Writable)
        and (kind.holds_time or source.time is None)
        and (kind.holds_channels or channels == 1)
        and (not kind.needs_own_input or source.suffix in kind.written_extensions)
    ]
    for kind in able:
        if path.name.lower().endswith(kind.written_extensions):
            if kind.library:
                optional_import(kind.library, f"Writing {path}", extra="formats")
            kind.check(path, source)
            return kind
    what = "results" if source.time is None else f"{source.times} volumes"
    raise InputError(
        f"{path.name} cannot hold the {what if channels == 1 else f'{channels} channels'} of "
        f"{source.path}. Give it one of these extensions: "
        + " ".join(kind.written_extensions[0] for kind in able)
    )


def writes_pictures(path: Path, source: Source) -> bool:
    """Whether `write_masks` makes a folder of PNGs at this path."""
    volumes = tuple(each for kind in FORMATS if not kind.is_sequence for each in kind.extensions)
    return source.is_sequence and not path.name.lower().endswith(volumes)


def write_mask_pictures(
    folder: Path,
    frames: Iterable[tuple[str, np.ndarray]],
    label_map: LabelMap,
    geometry: Geometry | None = None,
) -> None:
    """Makes a folder with a PNG for each name and its class indices, which states any spacing."""
    folder.mkdir()
    palette = label_map.full_palette if label_map.dtype == np.uint8 else None
    segments = label_map.segments
    for name, frame in frames:
        save_mask(folder / f"{name}.png", label_map.to_ids(frame), segments, geometry, palette)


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
