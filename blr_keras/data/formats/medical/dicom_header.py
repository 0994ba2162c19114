"""Reads the header of a DICOM file into a list of frames, each with its own geometry and scale."""

import contextlib
import dataclasses
import logging
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data import units
from blr_keras.data.geometry import valid_spacing
from blr_keras.errors import damaged, import_format, reading

# In order of preference: in the patient, on the detector, on a scanned film, in a portal image.
_PIXEL_SPACINGS = (
    *("PixelSpacing", "ImagerPixelSpacing"),
    *("NominalScannedPixelSpacing", "ImagePlanePixelSpacing"),
)
_TIMES = ("TemporalPositionIndex", "NominalCardiacTriggerDelayTime")
_REGION_IS_2D, _REGION_IN_CM = 1, 3
_FRAGMENT_HEADER_BYTES = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Header:
    """What holds for a whole file.

    Attributes:
        shape: Frames, rows, columns and channels.
        series: Id of the file's series.
        description: Name of the file's series.
        number: The file's instance number, or 0.
        frame_time: The milliseconds between the frames of a cine.
        is_mosaic: Whether each frame is a grid of slices, as Siemens stores them.
        stored_range: The lowest and the highest value that can be stored.
    """

    path: Path
    shape: tuple[int, ...]
    series: str | None
    description: str
    modality: str
    number: float
    frame_time: float | None
    is_mosaic: bool
    stored_range: tuple[float, float]


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """One picture of a file. Geometry is in millimetres: left, posterior, superior.

    Attributes:
        index: The frame's place in its file.
        position: The centre of the first pixel, if the file states it.
        directions: The unit vectors along a row and down a column, of shape (2, 3).
        pixel_size: The height and width of a pixel, if the file states them.
        slice_step: The stated distance to the next slice, or 1.
        rescale: The slope and intercept that turn stored values into real ones.
        time: Orders the frames of one file that share a position.
    """

    header: Header
    index: int
    position: np.ndarray | None
    directions: np.ndarray
    pixel_size: tuple[float, ...] | None
    slice_step: float
    rescale: tuple[float, float]
    time: float

    @property
    def name(self) -> str:
        """What messages call this frame."""
        name = self.header.path.name
        return name if self.header.shape[0] == 1 else f"frame {self.index} of {name}"

    @property
    def normal(self) -> np.ndarray:
        """The unit vector at right angles to the frame."""
        return _compute_normal(self.directions)


@contextlib.contextmanager
def parsing(path: Path) -> Iterator[Any]:
    """Yields pydicom, turns its errors into one that names `path`, and silences its warnings."""
    pydicom = import_format("pydicom", path)
    logging.getLogger("pydicom").setLevel(logging.CRITICAL)
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Scanners break the standard in many harmless ways.
        yield pydicom


def read_dataset(path: Path, *, with_pixels: bool) -> Any:
    """Returns a file as a pydicom dataset. Old files may lack the preamble and transfer syntax."""
    with parsing(path) as pydicom:
        dataset = pydicom.dcmread(path, stop_before_pixels=not with_pixels, force=True)
        if not dataset.file_meta.get("TransferSyntaxUID"):
            is_implicit, is_little = dataset.original_encoding
            uid = pydicom.uid
            explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
            syntax = uid.ImplicitVRLittleEndian if is_implicit else explicit
            dataset.file_meta.TransferSyntaxUID = syntax
    return dataset


def read_frames(path: Path) -> list[Frame]:
    """Returns the frames of a file in their stored order, without decoding any."""
    dataset = read_dataset(path, with_pixels=False)
    with parsing(path):
        header = _read_header(dataset, path)
        shared = _list_groups(dataset.get("SharedFunctionalGroupsSequence"), 0)
        shared += [dataset, *(dataset.get("DetectorInformationSequence") or [])[:1]]
        per_frame = dataset.get("PerFrameFunctionalGroupsSequence")
        if per_frame and len(per_frame) < header.shape[0]:
            raise damaged(path, f"it describes {len(per_frame)} of its {header.shape[0]} frames")
        offsets = _read_offsets(dataset, shared, header)
        return [
            _read_frame(header, index, _list_groups(per_frame, index), shared, offsets)
            for index in range(header.shape[0])
        ]


def _read_header(dataset: Any, path: Path) -> Header:
    if not (dataset.get("Rows") and dataset.get("Columns")):
        raise damaged(path, "it describes no picture")
    count = max(1, int(dataset.get("NumberOfFrames") or 1))
    syntax = dataset.file_meta.TransferSyntaxUID
    is_plain = syntax.is_transfer_syntax and not (syntax.is_compressed or syntax.is_deflated)
    plain_bytes = dataset.Rows * dataset.Columns * dataset.BitsAllocated // 8
    if count * max(1, plain_bytes if is_plain else _FRAGMENT_HEADER_BYTES) > path.stat().st_size:
        raise damaged(path, "it is shorter than its header says")
    is_palette = dataset.get("PhotometricInterpretation") == "PALETTE COLOR"
    channels = 3 if is_palette else dataset.get("SamplesPerPixel") or 1
    return Header(
        path=path,
        shape=(count, dataset.Rows, dataset.Columns, channels),
        series=dataset.get("SeriesInstanceUID"),
        description=str(dataset.get("SeriesDescription") or ""),
        modality=str(dataset.get("Modality") or ""),
        number=_find_number([dataset], "InstanceNumber", 0),
        frame_time=_read_frame_time(dataset),
        is_mosaic="MOSAIC" in (dataset.get("ImageType") or ()),
        stored_range=_read_stored_range(dataset, is_palette),
    )


def _read_stored_range(dataset: Any, is_palette: bool) -> tuple[float, float]:
    if "BitsStored" not in dataset and "PixelRepresentation" not in dataset:  # Floats.
        return -math.inf, math.inf
    if is_palette:
        return 0, 2**dataset.BitsAllocated - 1
    levels = 2 ** min(dataset.get("BitsStored") or dataset.BitsAllocated, 64)
    low = -levels // 2 if dataset.get("PixelRepresentation") else 0
    return low, low + levels - 1


def _read_frame_time(dataset: Any) -> float | None:
    times = _find_numbers([dataset], "FrameTimeVector")
    if times is not None and times[1:].any():  # The first entry is always 0.
        return float(times[1:].mean())
    rate = _find_number([dataset], "CineRate", 0)
    return _find_number([dataset], "FrameTime", 1000 / rate if rate else 0) or None


def _read_offsets(dataset: Any, shared: list[Any], header: Header) -> np.ndarray | None:
    """Returns how far each frame lies from the first, for files that state only one position."""
    count = header.shape[0]
    offsets = _find_numbers([dataset], "GridFrameOffsetVector")  # In a dose grid.
    if offsets is not None and len(offsets) >= count:
        return offsets - offsets[0]
    step = _find_number(shared, "SpacingBetweenSlices", 0)
    if count == 1 or not step or header.frame_time:
        return None
    slices = _find_numbers([dataset], "SliceVector")  # In SPECT, where gates repeat the slices.
    return step * (slices - 1 if slices is not None and len(slices) == count else np.arange(count))


def _read_frame(
    header: Header, index: int, own: list[Any], shared: list[Any], offsets: np.ndarray | None
) -> Frame:
    """Describes a frame by its `own` datasets, or else by those that all frames share."""
    scopes = own + shared
    cosines = _find_numbers(scopes, "ImageOrientationPatient")
    directions = np.eye(3)[:2]
    if cosines is not None and len(cosines) == 6 and np.cross(cosines[:3], cosines[3:]).any():
        directions = cosines.reshape(2, 3)
    position = _find_numbers(own, "ImagePositionPatient")
    if position is None:
        position = _find_numbers(shared, "ImagePositionPatient")
        if offsets is not None:
            start = np.zeros(3) if position is None else position
            position = start + offsets[index] * _compute_normal(directions)
    return Frame(
        header=header,
        index=index,
        position=None if position is None else position.reshape(3),
        directions=directions,
        pixel_size=_read_pixel_size(scopes),
        slice_step=abs(_find_number(scopes, "SpacingBetweenSlices", 1)) or 1,
        rescale=(
            _find_number(scopes, "RescaleSlope", 1) or 1,
            _find_number(scopes, "RescaleIntercept", 0),
        ),
        time=next(filter(None, (_find_number(own, key, 0) for key in _TIMES)), 0),
    )


def _read_pixel_size(scopes: list[Any]) -> tuple[float, ...] | None:
    for keyword in _PIXEL_SPACINGS:
        sizes = _find_numbers(scopes, keyword)
        if sizes is not None and (spacing := valid_spacing(np.resize(sizes, 2), 2)):
            return spacing
    # An ultrasound screen has regions. Those with a Doppler trace have seconds across.
    scales = {
        (abs(region.get("PhysicalDeltaY") or 0), abs(region.get("PhysicalDeltaX") or 0))
        for scope in scopes
        for region in scope.get("SequenceOfUltrasoundRegions") or ()
        if region.get("RegionSpatialFormat", _REGION_IS_2D) == _REGION_IS_2D
        and region.get("PhysicalUnitsXDirection") == _REGION_IN_CM
        and region.get("PhysicalUnitsYDirection") == _REGION_IN_CM
    }
    if not scales or not np.allclose(list(scales), min(scales), rtol=1e-3, atol=0):
        return None
    return valid_spacing(units.convert(min(scales), "cm", "mm"), 2)


def _list_groups(sequence: Any, index: int) -> list[Any]:
    """Returns the functional groups, such as the plane's position, in one item of a sequence."""
    elements = sequence[index] if sequence else ()
    # Private groups may repeat a standard attribute with another meaning.
    return [e.value[0] for e in elements if e.VR == "SQ" and e.value and not e.is_private]


def _find_numbers(scopes: list[Any], keyword: str) -> np.ndarray | None:
    """Returns an attribute's values from the first dataset in which they are finite numbers."""
    for scope in scopes:
        with contextlib.suppress(ValueError, TypeError):
            if keyword in scope:
                numbers = np.array(scope.get(keyword), float).ravel()
                if numbers.size and np.isfinite(numbers).all():
                    return numbers
    return None


def _find_number(scopes: list[Any], keyword: str, default: float) -> float:
    numbers = _find_numbers(scopes, keyword)
    return default if numbers is None else float(numbers[0])


def _compute_normal(directions: np.ndarray) -> np.ndarray:
    normal = np.cross(*directions)
    return normal / np.linalg.norm(normal)
