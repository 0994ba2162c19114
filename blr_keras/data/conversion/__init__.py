"""Writing masks in a format other than the input's, or with a spacing other than its file's."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

from blr_keras.data.conversion import medical, stacks
from blr_keras.data.conversion.masks import Masks
from blr_keras.data.formats.chunked.hdf5 import Hdf5Source
from blr_keras.data.formats.mrc import MrcSource
from blr_keras.data.formats.tiff import TIFF_SUFFIXES


@dataclasses.dataclass(frozen=True)
class Writer:
    """A format that can be written from nothing but the masks and their geometry.

    Attributes:
        extensions: Those of its files, with the usual one first.
        library: The module that it needs, if that is optional.
        holds_time: Whether it takes a volume for each of several times.
    """

    extensions: tuple[str, ...]
    write: Callable[[Path, Masks], None]
    library: str | None = None
    holds_time: bool = True


_MRC_EXTENSIONS = tuple(each for each in MrcSource.extensions if not each.endswith(".gz"))
# Volume formats that need their input's headers, or several files, or cannot be streamed.
_UNWRITABLE = (".sgy", ".segy", ".dcm", ".dicom", ".mhd", ".nhdr", ".mrc.gz", ".map.gz")
WRITERS = (
    Writer((".nii.gz", ".nii"), medical.write_nifti),
    Writer((".seg.nrrd", ".nrrd"), medical.write_nrrd, holds_time=False),
    Writer((".mha",), medical.write_metaimage, "SimpleITK", holds_time=False),
    Writer(TIFF_SUFFIXES, stacks.write_tiff),
    Writer(_MRC_EXTENSIONS, stacks.write_mrc, "mrcfile", holds_time=False),
    Writer(Hdf5Source.extensions, stacks.write_hdf5),
    Writer((".zarr",), stacks.write_zarr, "zarr"),
    Writer((".npy",), stacks.write_npy),
)


def find_writer(path: Path) -> Writer | None:
    """Returns the writer for a path's extension, if there is one."""
    return next((each for each in WRITERS if path.name.lower().endswith(each.extensions)), None)


def is_unwritable(path: Path) -> bool:
    """Whether a path's extension is that of a volume format which has no writer."""
    return path.name.lower().endswith(_UNWRITABLE)
