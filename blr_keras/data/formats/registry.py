"""The list of formats, and choosing from it by a path's ending."""

from pathlib import Path

from blr_keras.data.formats.image_sequence import ImageSource
from blr_keras.data.formats.nifti import NiftiSource
from blr_keras.data.formats.npy import NpySource
from blr_keras.data.formats.segy import SegySource
from blr_keras.data.formats.source import SEGY_BYTES, ReadOptions, Source
from blr_keras.data.formats.tiff import TiffSource
from blr_keras.data.formats.video import VideoSource
from blr_keras.errors import InputError, damaged, reading
from blr_keras.files import PathLike

# The first that has a file's ending reads it.
FORMATS: tuple[type[Source], ...] = (
    VideoSource,
    ImageSource,
    TiffSource,
    NiftiSource,
    SegySource,
    NpySource,
)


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
        source = _format_of(path).open(path, ReadOptions(max_frames, segy_bytes))
    source.segy_bytes = segy_bytes
    if max_frames is not None:
        source.cut(max_frames)
    return source


def is_volume(path: PathLike) -> bool:
    """Whether a path is one volume or video, rather than a single picture or a plain folder."""
    path = Path(path).expanduser()
    name = path.name.lower()
    if not path.is_file() or name.startswith("."):
        return False
    if name.endswith((*TiffSource.endings, *ImageSource.endings)):
        try:
            return open_volume(path).full_depth > 1
        except InputError:  # Whoever reads it as a picture will say what is wrong.
            return False
    return any(name.endswith(kind.endings) for kind in FORMATS)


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


def _format_of(path: Path) -> type[Source]:
    if path.is_dir():
        return ImageSource
    for kind in FORMATS:
        if path.name.lower().endswith(kind.endings):
            return kind
    known = dict.fromkeys(ending for kind in FORMATS for ending in kind.endings)
    raise InputError(
        f"The format of {path} is not known from its ending. Give a folder of images, or a file "
        f"that ends in one of: {' '.join(known)}"
    )
