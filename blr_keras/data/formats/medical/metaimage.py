"""MetaImage volumes, through SimpleITK."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from blr_keras.data.formats.medical import itk
from blr_keras.data.formats.source import Segment, Source, stack_to_write, valid_spacing
from blr_keras.errors import InputError


class MetaImageSource(Source):
    """The axes are x, y and z, as in NIfTI; any further one is channels."""

    extensions = (".mha", ".mhd")
    format_name = "MetaImage"
    axes = ("x", "y", "z")
    suffix = ".mha"
    streams = False

    def __init__(self, path: Path) -> None:
        self._sitk = itk.load(path)
        self._reader = reader = itk.read_header(self._sitk, path, "MetaImageIO")
        size = reader.GetSize()
        channels = math.prod(size[3:]) * reader.GetNumberOfComponents()
        super().__init__(path, (*(*size, 1)[:3], channels), itk.read_dtype(self._sitk, reader))
        self.spacing = valid_spacing(reader.GetSpacing()[:3])
        self.stated_affine = itk.FLIP @ itk.read_affine(reader)
        if not np.array_equal(self.stated_affine, itk.FLIP):
            self.affine, self.unit = self.stated_affine, "mm"

    @property
    def held_bytes(self) -> int:
        return (3 + self.full_depth) * math.prod(self.shape[1:]) * self.dtype.itemsize

    @property
    def masks_extensions(self) -> tuple[str, ...]:
        return (self.suffix,)

    def write_like(
        self, path: Path, frames: Iterable[np.ndarray], dtype: np.dtype, segments: Sequence[Segment]
    ) -> None:
        if path.suffix.lower() != self.suffix:
            raise InputError(f"{path.name} is written as MetaImage. End its name with .mha.")
        reader, stored = self._reader, self._reader.GetDimension()
        count = min(stored, 3)
        volume = stack_to_write(path, frames, self.shape[:3], dtype)
        direction = np.reshape(reader.GetDirection(), (stored, stored))[:count, :count]
        origin, spacing = reader.GetOrigin()[:count], reader.GetSpacing()[:count]
        write_metaimage(path, volume.reshape(volume.shape[:count]), origin, spacing, direction)

    def _decode(self) -> Iterator[np.ndarray]:
        with itk.decoding(self.path):
            image = self._reader.Execute()
        values = self._sitk.GetArrayViewFromImage(image)  # Valid only while `image` lives.
        count = image.GetDimension()
        values = values.transpose(*reversed(range(count)), *range(count, values.ndim))
        yield from (frame.copy() for frame in values)


def write_metaimage(
    path: Path, volume: np.ndarray, origin: ArrayLike, spacing: ArrayLike, direction: ArrayLike
) -> None:
    """Writes a compressed .mha file.

    Args:
        path: The file to write.
        volume: Its values, with x first.
        origin, spacing, direction: Its geometry, as ITK has it.
    """
    sitk = itk.load(path)
    image = sitk.GetImageFromArray(volume.T)
    image.SetOrigin(np.ravel(origin).tolist())
    image.SetSpacing(np.ravel(spacing).tolist())
    image.SetDirection(np.ravel(direction).tolist())
    lower = path.with_suffix(".mha")  # ITK goes by the extension, and knows it only in lower case.
    try:
        sitk.WriteImage(image, str(lower), True)
    except RuntimeError as error:
        raise OSError(f"ITK cannot write {path.name}") from error
    lower.replace(path)
