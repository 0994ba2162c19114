"""The list of formats, and choosing from it."""

import pkgutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from blr_keras.data.formats.chunked.hdf5 import Hdf5Source
from blr_keras.data.formats.image_sequence import ImageSource
from blr_keras.data.formats.medical.dicom import DicomSource
from blr_keras.data.formats.metadata.spacing import restate
from blr_keras.data.formats.source import SEGY_BYTES, ReadOptions, Source
from blr_keras.data.formats.tiff import TiffSource
from blr_keras.errors import InputError, damaged, reading
from blr_keras.files import PathLike

# The first that recognises a path reads it.
_CLASSES = (
    "chunked.hdf5:Hdf5Source",
    "video:VideoSource",
    "animation:AnimationSource",
    "tiff:TiffSource",
    "medical.nifti:NiftiSource",
    "medical.nrrd:NrrdSource",
    "medical.metaimage:MetaImageSource",
    "mrc:MrcSource",
    "segy:SegySource",
    "npy:NpySource",
    "chunked.zarr:ZarrSource",
    "medical.dicom:DicomSource",
    "image_sequence:ImageSource",
)
FORMATS: tuple[type[Source], ...] = tuple(
    pkgutil.resolve_name(f"{__package__}.{name}") for name in _CLASSES
)


def open_volume(path: PathLike, **options: Any) -> Source:
    """Opens a folder of images, an image, a video or a volume, from its headers.

    It takes the options of `open_time_points`, and refuses a stack of volumes.
    """
    volumes = open_time_points(path, **options)
    _refuse_stack(volumes[0])
    return volumes[0]


def open_time_points(
    path: PathLike,
    *,
    max_frames: int | None = None,
    segy_bytes: tuple[int, int] = SEGY_BYTES,
    axes: str | None = None,
    spacing: str | Sequence[float] | None = None,
    unit: str | None = None,
) -> list[Source]:
    """Opens an input from its headers: a volume for each time of a stack, and otherwise one.

    Args:
        path: The folder or file. An array in an HDF5 file is named as in `scan.h5/raw`.
        max_frames: Use only this many frames from the start of the first axis of each volume.
        segy_bytes: The trace header bytes of the inline and crossline numbers.
        axes: The stored axes, such as "czyx", where the file does not name them rightly.
        spacing, unit: The size of a voxel along each axis, in place of what the file says.
    """
    check_max_frames(max_frames)
    letters = None if axes is None else axes.lower()
    if letters is not None and not (
        {"y", "x"} <= set(letters) <= set("tzyxc") and len(set(letters)) == len(letters)
    ):
        raise InputError(f"--axes takes y, x and any of t, z and c, such as czyx, not {axes!r}.")
    options = ReadOptions(max_frames, segy_bytes, letters, None, True, spacing is not None)
    source = open_with(path, options)
    if letters and not source.takes_axes:
        raise InputError(f"--axes does not apply to {path} ({source.format_name}). Leave it out.")
    restate(source, spacing, unit)
    return source.list_time_points()


def open_with(path: PathLike, options: ReadOptions) -> Source:
    """Opens a volume with options that have been checked."""
    path = existing(path)
    with reading(path):
        source = format_of(path).open(path, options)
    if not options.takes_stacks:
        _refuse_stack(source)
    source.options = options
    if options.max_frames is not None:
        source.cut(options.max_frames)
    return source


def _refuse_stack(source: Source) -> None:
    if source.times > 1:
        raise InputError(
            f"{source.path} has a volume for each of {source.times} times (TZYX). Such a stack can "
            "be a command's whole input, but here one volume is needed. Save a "
            "single time point; or if those are not its axes, name them with --axes."
        )


def is_volume(path: PathLike) -> bool:
    """Whether a path is one volume or video, rather than a single picture or a plain folder."""
    path = Path(path).expanduser()
    if path.name.startswith(".") and path.name != "..":
        return False
    try:
        with reading(path):
            kind = format_of(existing(path))
            if kind is TiffSource and not path.is_dir():
                return TiffSource(path, ReadOptions(), is_frame=True).full_depth > 1
            if kind is DicomSource and not path.is_dir():  # Such a file is usually one slice.
                return False
            if path.suffix.lower() == ".gif":
                return open_volume(path).full_depth > 1
    except InputError:  # Whoever reads it will say what is wrong.
        name = path.name.lower()
        is_picture = name.endswith((*TiffSource.extensions, *ImageSource.extensions))
        return (
            path.is_file() and not is_picture and any(name.endswith(k.extensions) for k in FORMATS)
        )
    return kind is not ImageSource


def check_max_frames(max_frames: int | None) -> None:
    """Refuses a count that would leave no frames."""
    if max_frames is not None and max_frames < 1:
        raise InputError(f"--max_frames must be at least 1, not {max_frames}.")


def existing(path: PathLike) -> Path:
    """Returns the path of a folder, of a file with something in it, or into an HDF5 file."""
    path = Path(path).expanduser()
    with reading(path):
        file = Hdf5Source.container_of(path) or path
        if not file.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        if not file.is_dir() and not file.stat().st_size:
            raise damaged(file, "it is empty")
    return path


def format_of(path: Path) -> type[Source]:
    """Returns the format of an existing file or folder."""
    for kind in FORMATS:
        if kind.recognises(path):
            return kind
    known = dict.fromkeys(extension for kind in FORMATS for extension in kind.extensions)
    raise InputError(
        f"The format of {path} is not known from its extension. Give a folder of images, or a file "
        f"that ends in one of: {' '.join(known)}"
    )
