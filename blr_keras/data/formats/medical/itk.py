"""Calling SimpleITK, which reads MetaImage and decodes the JPEG inside DICOM."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from blr_keras.errors import damaged, import_format

# ITK's space is left, posterior, superior. This converts it to right, anterior, superior, and back.
FLIP = np.diag([-1.0, -1.0, 1.0, 1.0])


def load(path: Path) -> ModuleType:
    """Imports SimpleITK in order to read `path`, and keeps it from writing to the terminal."""
    sitk = import_format("SimpleITK", path)
    sitk.ProcessObject.SetGlobalWarningDisplay(False)
    return sitk


@contextlib.contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Replaces ITK's errors, which quote its source files and give misleading causes."""
    try:
        yield
    except RuntimeError as error:
        raise damaged(path, "ITK cannot decode it, or a file that it refers to") from error


def read_header(sitk: ModuleType, path: Path, kind: str) -> Any:
    """Returns an `ImageFileReader` that has read the header."""
    reader = sitk.ImageFileReader()
    reader.SetImageIO(kind)
    with decoding(path):
        try:
            str(path).encode()
        except UnicodeError as error:  # SimpleITK would abort the process.
            raise damaged(path, "ITK takes only names that are valid UTF-8") from error
        reader.SetFileName(str(path))
        reader.ReadImageInformation()
    return reader


def read_dtype(sitk: ModuleType, reader: Any) -> np.dtype:
    """Returns the type of the values that a reader will give."""
    return sitk.GetArrayFromImage(sitk.Image([1, 1], reader.GetPixelID())).dtype


def read_affine(reader: Any) -> np.ndarray:
    """Returns the matrix from (x, y, z) indices to ITK's space."""
    count, affine = reader.GetDimension(), np.eye(4)
    steps = np.reshape(reader.GetDirection(), (count, count)) * reader.GetSpacing()
    count = min(count, 3)
    affine[:count, :count], affine[:count, 3] = steps[:count, :count], reader.GetOrigin()[:count]
    return affine
