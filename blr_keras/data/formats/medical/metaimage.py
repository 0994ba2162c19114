"""MetaImage volumes, read through SimpleITK."""

import contextlib
import math
import os
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from blr_keras.data.formats.medical.nrrd_data import list_data_files
from blr_keras.data.formats.source import ReadOptions
from blr_keras.data.formats.writing import Output, Writable
from blr_keras.data.geometry import RAS_LPS, Geometry
from blr_keras.errors import damaged, import_format

_TYPES = {"u1": "UCHAR", "u2": "USHORT", "u4": "UINT", "u8": "ULONG_LONG", "f4": "FLOAT"}


class MetaImageSource(Writable):
    """The axes are x, y and z, as in NIfTI; any further one is channels."""

    extensions = (".mha", ".mhd")
    written_extensions = (".mha",)
    format_name = "MetaImage"
    suffix = ".mha"
    is_in_millimetres = True
    streams = holds_time = False

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._sitk = sitk = import_format("SimpleITK", path)
        sitk.ProcessObject.SetGlobalWarningDisplay(False)
        self._reader = reader = sitk.ImageFileReader()
        reader.SetImageIO("MetaImageIO")
        with _decoding(path):
            str(path).encode()  # On a name that is not UTF-8, SimpleITK would abort the process.
            reader.SetFileName(str(path))
            reader.ReadImageInformation()
        size, lps = reader.GetSize(), np.eye(4)
        steps = np.reshape(reader.GetDirection(), (len(size), -1)) * reader.GetSpacing()
        self._dimensions = count = min(len(size), 3)
        lps[:count, :count], lps[:count, 3] = steps[:count, :count], reader.GetOrigin()[:count]
        geometry = Geometry.from_affine(RAS_LPS @ lps, reader.GetSpacing()[:3], None)
        channels = math.prod(size[3:]) * reader.GetNumberOfComponents()
        dtype = sitk.GetArrayFromImage(sitk.Image([1, 1], reader.GetPixelID())).dtype
        super().__init__(path, (*(*size, 1)[:3], channels), dtype, geometry)

    @property
    def files(self) -> tuple[Path, ...]:
        with self.path.open("rb") as file:  # The header's last field names them as NRRD's does.
            line = next(each for each in file if each.lstrip().startswith(b"ElementDataFile"))
            field = os.fsdecode(line).partition("=")[2].strip()
            others = None if field.upper() == "LOCAL" else list_data_files(file, field, self.path)
        return self.path, *(others or ())

    @property
    def held_bytes(self) -> int:
        return (3 + self.full_depth) * math.prod(self.shape[1:]) * self.dtype.itemsize

    @classmethod
    def write(cls, output: Output) -> None:
        """Writes millimetres, since there is no field for a unit."""
        # ITK's own writer hides a full disk: it reports another cause, or nothing.
        own, place, volume = output.input_as(cls), output.place("mm"), output.volume()
        count = own._dimensions if own else 3
        spacing = np.linalg.norm(place[:count, :count], axis=0)
        packed = zlib.compress(volume.tobytes("F"), 3)
        fields = {
            "ObjectType": ["Image"],
            "NDims": [count],
            "BinaryData": [True],
            "BinaryDataByteOrderMSB": [not np.little_endian],
            "CompressedData": [True],
            "CompressedDataSize": [len(packed)],
            "TransformMatrix": (place[:count, :count] / spacing).ravel("F"),
            "Offset": place[:count, 3],
            "ElementSpacing": spacing,
            "DimSize": volume.shape[:count],
            "ElementType": [f"MET_{_TYPES[output.dtype.str[1:]]}"],
            "ElementDataFile": ["LOCAL"],
        }
        header = "".join(f"{key} = {' '.join(map(str, each))}\n" for key, each in fields.items())
        output.path.write_bytes(header.encode() + packed)

    def _decode(self, start: int) -> Iterator[np.ndarray]:
        with _decoding(self.path):
            image = self._reader.Execute()
        values = self._sitk.GetArrayViewFromImage(image)  # Valid only while `image` lives.
        count = image.GetDimension()
        values = values.transpose(*reversed(range(count)), *range(count, values.ndim))
        yield from (frame.copy() for frame in values[start:])


@contextlib.contextmanager
def _decoding(path: Path) -> Iterator[None]:
    """Replaces ITK's errors, which quote its source files and give misleading causes."""
    try:
        yield
    except RuntimeError as error:
        raise damaged(path, "ITK cannot decode it, or a file that it refers to") from error
    except UnicodeError as error:
        raise damaged(path, "ITK takes only names that are valid UTF-8") from error
