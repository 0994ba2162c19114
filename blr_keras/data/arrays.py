"""Files to arrays and back, for people who write their own training loop."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from blr_keras import files
from blr_keras.data import writers
from blr_keras.data.formats.chunked.zarr import ZarrSource
from blr_keras.data.formats.registry import open_time_points, open_volume
from blr_keras.data.formats.source import Source, array_source, format_shape
from blr_keras.data.labels.cleaning import distinct, list_values
from blr_keras.data.labels.label_map import VOID_ID, WHITES, LabelMap
from blr_keras.data.labels.slices import LabelRules, read_labels
from blr_keras.errors import InputError
from blr_keras.files import PathLike


def read_volume(path: PathLike) -> np.ndarray:
    """Reads a folder of images, a video, or a volume in any format that the commands read.

    Returns:
        An array (frames, height, width, channels) with the file's own values and axis order.
    """
    return open_volume(path).read()


def read_masks(
    path: PathLike,
    like: PathLike | np.ndarray,
    *,
    frames: Sequence[int] | None = None,
    first_frame: int | None = None,
    transpose: bool | None = None,
    reverse: bool | None = None,
) -> np.ndarray:
    """Reads a folder of masks, one mask or a label volume as one array of ids.

    Args:
        path: The labels.
        like: The path of the volume that they label, whose frame names and orientation place
            them; or its array, if masks are numbered by position from 0.
        frames: Keep only the labels of these frames, counted from 0.
        first_frame: As --first_frame: the number that the masks' names give the first frame.
        transpose: As --transpose_labels: whether the labels have their axes in the other order.
        reverse: As --reverse_labels: whether labels without geometry run by descending position.

    Returns:
        Ids of shape (frames, height, width), with 255 where there is no label. Black-and-white
        masks give 0 and 1.
    """
    source = array_source(like) if isinstance(like, np.ndarray) else open_volume(like)
    rules = LabelRules(
        frames,
        axis=0,
        first_frame=first_frame,
        transpose=transpose,
        reverse=reverse,
        kind="classes",
    )
    labels = read_labels(path, source, rules, require_two=False, as_stored=True)
    ids = labels.label_map.ids
    if len(set(ids) - {0}) == 1 and ids[-1] in WHITES:
        ids = (*ids[:-1], 1)
    lookup = np.array([*ids, VOID_ID], np.min_scalar_type(max(ids)))  # -1 takes the last entry.
    source.require_memory(math.prod(source.shape[:3]) * lookup.itemsize)
    volume = np.full(source.shape[:3], VOID_ID, lookup.dtype)
    for index, classes in labels.slices.items():
        volume[index] = lookup[classes]
    return volume


def write_masks(
    path: PathLike, masks: ArrayLike, like: PathLike | np.ndarray, overwrite: bool = False
) -> None:
    """Writes an array of ids with the geometry of the volume that it labels.

    Args:
        path: A file, whose extension chooses the format. If `like` is a video or images, a path
            without the extension of a volume is a folder for palette PNGs.
        masks: Whole, non-negative ids of shape (frames, height, width). For a 3D+time stack, the
            times come before those.
        like: The path of the volume or stack. An array stands for a .npy file.
        overwrite: Whether to replace a file at `path`, or a folder of masks of the same names.
    """
    source, values = _open_like(like), np.asarray(masks)
    if values.shape != source.masks_shape or values.dtype.kind not in "bui":
        raise InputError(
            f"masks must be integers of shape {format_shape(source.masks_shape)}, not "
            f"{values.dtype} of shape {format_shape(values.shape)}. Take the argmax of logits."
        )
    ids = sorted({int(id_) for frame in values for id_ in distinct(frame)})
    if ids[0] < 0:
        raise InputError(f"masks holds the ids {list_values(ids)}. Use 255 for unlabelled voxels.")
    _refuse_losses(Path(path).expanduser(), source, overwrite)
    known = np.array(ids, values.dtype)  # Mixed types would be compared as floats.
    frames = (np.searchsorted(known, values[index]) for index in np.ndindex(values.shape[:-2]))
    writers.write_masks(path, frames, source, LabelMap(tuple(ids)))


def write_volume(
    path: PathLike, volume: ArrayLike, like: PathLike | np.ndarray, overwrite: bool = False
) -> None:
    """Writes a result, such as a denoised scan, as float32 with the geometry of its input.

    Args:
        path: A file, whose extension chooses the format, as for `write_masks`. Several channels
            need .npy or NIfTI.
        volume: Real numbers of shape (frames, height, width), or with channels last. For a
            3D+time stack, the times come first.
        like: The path of the input. An array stands for a .npy file.
        overwrite: Whether to replace a file at `path`.
    """
    source, values = _open_like(like), np.asarray(volume)
    shape = source.masks_shape
    fits = shape in (values.shape, values.shape[:-1]) and values.size
    if not fits or values.dtype.kind not in "buif":
        raise InputError(
            f"volume must be real numbers of shape {format_shape(shape)}, with or without "
            f"channels after that, not {values.dtype} of shape {format_shape(values.shape)}. "
            "Leave out any batch axis."
        )
    values = values[..., None] if values.shape == shape else values
    _refuse_losses(Path(path).expanduser(), source, overwrite)
    frames = (values[index] for index in np.ndindex(shape[:-2]))
    writers.write_values(path, frames, source)


def _open_like(like: PathLike | np.ndarray) -> Source:
    return array_source(like) if isinstance(like, np.ndarray) else open_time_points(like)[-1]


def _refuse_losses(path: Path, source: Source, overwrite: bool) -> None:
    """Refuses to replace anything unasked, or a folder that holds more than is written anew."""
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another path, or pass overwrite=True.")
    is_pictures = writers.writes_pictures(path, source)
    if not path.is_dir() or (not is_pictures and ZarrSource.recognises(path)):
        return
    names = {f"{name}.png" for name in source.frame_names} if is_pictures else set()
    for entry in path.iterdir():
        if entry.name not in names and entry.name not in files.CLUTTER:
            raise InputError(f"{entry} is no such result, and would be lost. Write elsewhere.")
