"""Decodes DICOM frames: with pydicom, and with SimpleITK for the JPEG family."""

import itertools
import math
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data.formats.medical import itk
from blr_keras.data.formats.medical.dicom_header import Frame, parsing, read_dataset
from blr_keras.errors import InputError, damaged

_INTEGER_TYPES = ("u1", "i1", "u2", "i2", "u4", "i4")
_PIXEL_KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_PIXEL_DESCRIPTION = (
    *("Rows", "Columns", "SamplesPerPixel", "PlanarConfiguration"),
    *("BitsAllocated", "BitsStored", "HighBit", "PixelRepresentation"),
)


def choose_dtype(frames: Sequence[Frame]) -> np.dtype:
    """Returns the smallest type that holds every rescaled value that the frames could have."""
    scales = {(frame.rescale, frame.header.stored_range) for frame in frames}
    ends = [end * slope + intercept for (slope, intercept), span in scales for end in span]
    numbers = [*ends, *(number for rescale, _ in scales for number in rescale)]
    if all(math.isfinite(number) and number == int(number) for number in numbers):
        for name in _INTEGER_TYPES:
            if np.iinfo(name).min <= min(ends) and max(ends) <= np.iinfo(name).max:
                return np.dtype(name)
    return np.dtype(np.float64)


def decode_frames(frames: Iterable[Frame]) -> Iterator[np.ndarray]:
    """Yields each frame's rescaled values. Colours are RGB, and in grey frames high is bright."""
    for path, of_file in itertools.groupby(frames, lambda frame: frame.header.path):
        dataset = read_dataset(path, with_pixels=True)
        if not any(keyword in dataset for keyword in _PIXEL_KEYWORDS):
            raise damaged(path, "its pixels are missing or incomplete")
        for frame in of_file:
            with parsing(path) as pydicom:
                values = _decode_stored(pydicom, dataset, frame)
                values = _apply_photometry(pydicom, dataset, frame, values)
            slope, intercept = frame.rescale
            yield values if (slope, intercept) == (1, 0) else values * slope + intercept


def _decode_stored(pydicom: Any, dataset: Any, frame: Frame) -> np.ndarray:
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax in pydicom.uid.MPEGTransferSyntaxes:
        raise InputError(
            f"{frame.header.path} wraps an MPEG video. Export it as a video file, such as .mp4."
        )
    if syntax in (*pydicom.uid.UncompressedTransferSyntaxes, pydicom.uid.RLELossless):
        # ITK garbles these if they are RLE in deep colour, or big-endian in 32 bits.
        return pydicom.pixels.pixel_array(dataset, index=frame.index)
    return _decode_with_itk(pydicom, dataset, frame)


def _decode_with_itk(pydicom: Any, dataset: Any, frame: Frame) -> np.ndarray:
    """Decodes one compressed frame.

    ITK has the codecs that pydicom lacks, but it reads only whole files and gives all their
    frames one slope. So it is handed a file with this frame's stored values and nothing else.
    """
    bare = pydicom.Dataset()
    bare.update({key: dataset.get(key) for key in _PIXEL_DESCRIPTION if key in dataset})
    is_colour = dataset.get("SamplesPerPixel", 1) > 1
    bare.PhotometricInterpretation = (
        dataset.PhotometricInterpretation if is_colour else "MONOCHROME2"
    )
    bare.SOPClassUID, bare.SOPInstanceUID = pydicom.uid.SecondaryCaptureImageStorage, "1.2"
    bare.ensure_file_meta()
    bare.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    count = frame.header.shape[0]
    encoded = pydicom.encaps.get_frame(dataset.PixelData, frame.index, number_of_frames=count)
    bare.add_new("PixelData", "OB", pydicom.encaps.encapsulate([encoded]))
    sitk = itk.load(frame.header.path)
    with tempfile.TemporaryDirectory() as folder, itk.decoding(frame.header.path):
        path = Path(folder, "frame.dcm")
        bare.save_as(path, enforce_file_format=True)
        return sitk.GetArrayFromImage(sitk.ReadImage(str(path), imageIO="GDCMImageIO"))[0]


def _apply_photometry(pydicom: Any, dataset: Any, frame: Frame, values: np.ndarray) -> np.ndarray:
    """Looks up a palette's colours, and inverts MONOCHROME1, in which low is bright."""
    photometry = dataset.get("PhotometricInterpretation")
    if photometry == "PALETTE COLOR":
        colours = pydicom.pixels.apply_color_lut(values, dataset)[..., :3]
        # The colours get the depth of the indices. Some 16-bit tables use only their low byte.
        return colours >> 8 if values.itemsize == 1 and _is_deep(pydicom, dataset) else colours
    if photometry == "MONOCHROME1":
        return -values if values.dtype.kind == "f" else sum(frame.header.stored_range) - values
    return values


def _is_deep(pydicom: Any, dataset: Any) -> bool:
    """Whether any colour in the palette of an 8-bit picture needs more than 8 bits."""
    return pydicom.pixels.apply_color_lut(np.arange(256, dtype=np.uint8), dataset).max() > 255
