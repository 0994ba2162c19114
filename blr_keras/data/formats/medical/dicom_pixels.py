"""Decodes DICOM frames: with pydicom, to which imagecodecs lends the codecs that it lacks."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from blr_keras.data.formats.medical.dicom_header import Frame, parsing, read_dataset
from blr_keras.errors import InputError, damaged, optional_import

_INTEGER_TYPES = ("u1", "i1", "u2", "i2", "u4", "i4")
_PIXEL_KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
DECODER_DEPENDENCIES: dict[str, tuple[str, ...]] = {}  # pydicom asks a plugin for this.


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
    _add_plugin(pydicom)
    return pydicom.pixels.pixel_array(dataset, index=frame.index)


@functools.cache
def _add_plugin(pydicom: Any) -> None:
    """Registers this module as a decoder. pydicom tries it last, for what Pillow cannot decode."""
    uid = pydicom.uid
    syntaxes = (*uid.JPEGTransferSyntaxes, *uid.JPEGLSTransferSyntaxes, uid.JPEG2000Lossless)
    for syntax in (*syntaxes, uid.JPEG2000, uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL, uid.HTJ2K):
        pydicom.pixels.get_decoder(syntax).add_plugin("blr_keras", (__name__, "decode_jpeg"))


def is_available(syntax: str) -> bool:
    """Tells pydicom that `decode_jpeg` can be used."""
    return True


def decode_jpeg(encoded: bytes, runner: Any) -> bytes:
    """Decodes one frame of the JPEG family for pydicom, which sees to its sign and colours."""
    codecs = optional_import("imagecodecs", "Reading compressed DICOM")
    values = codecs.imread(bytes(encoded), codec=["jpeg2k", "jpegls", "jpeg"])
    runner.set_options(bits_allocated=8 * values.itemsize, planar_configuration=0)
    return values.tobytes()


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
