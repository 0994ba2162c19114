"""Finds the frames of one DICOM series and orders them, whether in many files or in one."""

import collections
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl import logging

from blr_keras.data.formats.image_file import natural_order
from blr_keras.data.formats.medical.dicom_header import Frame, read_frames
from blr_keras.data.formats.source import format_shape
from blr_keras.errors import InputError

EXTENSIONS = (".dcm", ".dicom", ".ima")
_MAGIC, _MAGIC_AT = b"DICM", 128
_META_BYTES = 300
# Waveforms, presentation states, raw data, reports, documents, contours and plans.
_CLASSES_WITHOUT_PICTURES = re.compile(
    rb"1\.2\.840\.10008\.5\.1\.4\.1\.1\.(9\.|11\.|66(?!\.4)|88\.|104\.|481\.[3-9])"
    rb"|1\.3\.12\.2\.1107\.5\.9\.1"  # Siemens' own.
)
_SAME_PLACE = 1e-3  # In millimetres.
_MOST_UNEVEN = 0.15  # In steps. Scanners round the positions of evenly spaced slices.


def is_dicom(path: Path) -> bool:
    """Whether a file is DICOM, by its extension or its content: scanners often give it none."""
    if path.name.startswith(".") or path.name.upper() == "DICOMDIR" or not path.is_file():
        return False
    if path.name.lower().endswith(EXTENSIONS):
        return True
    try:
        with path.open("rb") as file:
            return file.read(_MAGIC_AT + len(_MAGIC))[_MAGIC_AT:] == _MAGIC
    except PermissionError:
        return False


def find_series(path: Path) -> list[Frame]:
    """Returns the frames of the one series in a folder, or of the series that a file is in.

    They are in the order of the files' names, and of the frames in a file.
    """
    chosen = [] if path.is_dir() else _read_pictures(path)
    if chosen and chosen[0].header.modality == "SEG":
        raise InputError(f"{path} is a DICOM segmentation. Export it as NRRD or NIfTI.")
    if chosen and (len(chosen) > 1 or chosen[0].header.series is None):
        return chosen
    series: dict[str | None, list[Frame]] = collections.defaultdict(list)
    paths = list(filter(is_dicom, (path.parent if chosen else path).iterdir()))
    pictures = [each for each in paths if not _has_no_picture(each)] or paths
    for each in sorted(pictures, key=lambda file: natural_order(file.name)):
        frames = _read_pictures(each)
        series[frames[0].header.series] += frames
    singles = [frames[0] for frames in series.values() if len(frames) == 1]
    if not chosen and len(singles) == len(series) > 2:  # Converters may forget to share the id.
        logging.warning("Each file in %s is a series of its own. They are read as one.", path)
        return singles
    if chosen or len(series) == 1:
        return series[chosen[0].header.series if chosen else next(iter(series))]
    listed = "; ".join(
        f"{frames[0].header.path.name} ({frames[0].header.description or 'unnamed'}, "
        f"{len({frame.header for frame in frames})} files)"
        for frames in list(series.values())[:12]
    )
    raise InputError(
        f"{path} holds {len(series)} DICOM series. Choose one by giving the path of any of its "
        f"files: {listed}."
    )


def sort_frames(frames: Sequence[Frame], path: Path) -> list[Frame]:
    """Sorts parallel frames by position, and those at one position by number and time."""
    first = frames[0]
    for frame in frames:
        _check_stackable(frame, first, path)
    frames = sorted(frames, key=lambda frame: (frame.header.number, frame.time))
    normal = first.normal
    return sorted(frames, key=lambda frame: round(_locate(frame) @ normal / _SAME_PLACE))


def measure_step(frames: Sequence[Frame], path: Path, allow_uneven: bool) -> np.ndarray | None:
    """Returns the vector from one sorted frame to the next, or None if they are not a volume."""
    if len(frames) == 1:
        return None if frames[0].position is None else frames[0].normal * frames[0].slice_step
    origins = np.array([_locate(frame) for frame in frames])
    gaps = np.diff(origins @ frames[0].normal)
    if gaps.max() < _SAME_PLACE:
        return None
    if gaps.min() < _SAME_PLACE:
        one, other = frames[int(gaps.argmin()) :][:2]
        is_one_file = one.header is other.header
        hint = "Export one of them alone" if is_one_file else "Put one in a folder of its own"
        raise InputError(
            f"In {path}, {one.name} and {other.name} lie at the same place, so the series has "
            f"several times or echoes. {hint}, or convert the series to NIfTI."
        )
    step = (origins[-1] - origins[0]) / len(gaps)
    errors = origins - origins[0] - np.arange(len(frames))[:, None] * step
    along = np.abs(errors @ frames[0].normal).max() / gaps.mean()
    sideways = np.abs(errors @ frames[0].directions.T).max() / min(frames[0].pixel_size or (1,))
    if (along > _MOST_UNEVEN or sideways > 1) and not allow_uneven:
        cause = "they are shifted sideways"
        if along > _MOST_UNEVEN:
            widest = frames[gaps.argmax()].name
            cause = f"{gaps.min():.3g} to {gaps.max():.3g} mm apart, most after {widest}"
        raise InputError(
            f"The slices of {path} lie in uneven steps ({cause}), so sizes and positions would be "
            "wrong. Add any missing files, put each evenly spaced part in a folder of its own, or "
            "resample the series. To take the steps for even, give --spacing."
        )
    return step


def _has_no_picture(path: Path) -> bool:
    """Whether a file's class is one without pixels. Any other file that lacks them is damaged."""
    with path.open("rb") as file:
        return bool(_CLASSES_WITHOUT_PICTURES.search(file.read(_META_BYTES)))


def _read_pictures(path: Path) -> list[Frame]:
    if _has_no_picture(path):
        raise InputError(
            f"{path} holds DICOM contours or a report, not pictures. Export contours as NRRD or "
            "NIfTI labels."
        )
    return read_frames(path)


def _locate(frame: Frame) -> np.ndarray:
    return np.zeros(3) if frame.position is None else frame.position


def _check_stackable(frame: Frame, first: Frame, path: Path) -> None:
    """Refuses a frame that cannot be a slice of the same volume as `first`."""
    header, is_one_file = frame.header, frame.header is first.header
    if header.is_mosaic:
        raise InputError(
            f"{header.path} is a Siemens mosaic: many slices side by side in one picture. Convert "
            "the series to NIfTI, for example with dcm2niix."
        )
    if not is_one_file and max(header.shape[0], first.header.shape[0]) > 1:
        raise InputError(f"{path} holds several DICOM files of many frames. Give one of them.")
    is_parallel = np.abs(frame.directions - first.directions).max() <= 1e-3
    size_gap = np.subtract(frame.pixel_size or 1, first.pixel_size or 1)
    if header.shape != first.header.shape or not is_parallel or np.abs(size_gap).max() > 1e-3:
        hint = "Export one stack alone" if is_one_file else "Move the odd one out of the folder"
        raise InputError(
            f"In {path}, {frame.name} ({format_shape(header.shape[1:3])}) differs in size or "
            f"direction from {first.name} ({format_shape(first.header.shape[1:3])}) of the same "
            f"series, as a localiser does. {hint}."
        )
