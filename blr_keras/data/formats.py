"""Chooses the reader for a path."""

import os
from pathlib import Path

from blr_keras.data.images import ImageSource
from blr_keras.data.nifti import NiftiSource
from blr_keras.data.npy import NpySource
from blr_keras.data.pictures import PICTURE_SUFFIXES, Picture, list_pictures
from blr_keras.data.segy import SegySource
from blr_keras.data.source import SEGY_BYTES, Source, damaged, reading
from blr_keras.data.tiff import TIFF_SUFFIXES, TiffSource
from blr_keras.data.video import VIDEO_SUFFIXES, VideoSource
from blr_keras.errors import InputError

PathLike = str | os.PathLike[str]


def open_volume(
    path: PathLike, *, max_frames: int | None = None, segy_bytes: tuple[int, int] = SEGY_BYTES
) -> Source:
    """Opens a folder of images, an image, a video or a volume file, from its headers.

    Args:
        path: The folder or file. Its ending decides the format.
        max_frames: Use only this many frames from the start of the first axis.
        segy_bytes: The trace header bytes of the inline and crossline numbers.
    """
    check_max_frames(max_frames)
    path = existing(path)
    with reading(path):
        source = _open(path, max_frames, segy_bytes)
    source.segy_bytes = segy_bytes
    if max_frames is not None:
        source.cut(max_frames)
    return source


def check_max_frames(max_frames: int | None) -> None:
    """Refuses a count that would leave no frames."""
    if max_frames is not None and max_frames < 1:
        raise InputError(f"--max_frames must be at least 1, not {max_frames}.")


def existing(path: PathLike) -> Path:
    """Returns the path of a folder or of a file with something in it."""
    path = Path(path).expanduser()
    with reading(path):
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        if not path.is_dir() and not path.stat().st_size:
            raise damaged(path, "it is empty")
    return path


def _open(path: Path, max_frames: int | None, segy_bytes: tuple[int, int]) -> Source:
    name = path.name.lower()
    if path.is_dir():
        return ImageSource(path, list_pictures(path), max_frames)
    if name.endswith(VIDEO_SUFFIXES):
        return VideoSource(path)
    if name.endswith(PICTURE_SUFFIXES):
        return ImageSource(path, [Picture(path)], max_frames)
    if name.endswith(TIFF_SUFFIXES):
        return TiffSource(path)
    if name.endswith((".nii", ".nii.gz")):
        return NiftiSource(path)
    if name.endswith((".sgy", ".segy")):
        return SegySource(path, segy_bytes)
    if name.endswith(".npy"):
        return NpySource(path)
    raise InputError(
        f"The format of {path} is not known from its ending. Give a folder of images, an image, "
        "a video (.mp4, .mov, .mkv, .avi, ...), .nii, .nii.gz, .tif, .npy, .sgy or .segy."
    )
