"""DICOM series, through SimpleITK."""

import collections
import dataclasses
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import ModuleType

import numpy as np
from absl import logging

from blr_keras.data.formats.image_file import is_picture_name, natural_order
from blr_keras.data.formats.medical import itk
from blr_keras.data.formats.medical.nrrd import write_nrrd
from blr_keras.data.formats.source import Segment, Source, format_shape, stack_to_write
from blr_keras.errors import InputError, optional_import

_MAGIC, _MAGIC_AT = b"DICM", 128
_SERIES, _DESCRIPTION, _NUMBER, _MODALITY = "0020|000e", "0008|103e", "0020|0013", "0008|0060"
_POSITION, _ORIENTATION, _PIXEL_SPACING = "0020|0032", "0020|0037", "0028|0030"
_META_BYTES = 300
# Waveforms, presentation states, raw data, reports, documents, contours and plans.
_CLASSES_WITHOUT_PICTURES = re.compile(
    rb"1\.2\.840\.10008\.5\.1\.4\.1\.1\.(9\.|11\.|66(?!\.4)|88\.|104\.|481\.[3-9])"
    rb"|1\.3\.12\.2\.1107\.5\.9\.1"  # Siemens' own.
)
_SAME_PLACE = 1e-3  # In millimetres.


@dataclasses.dataclass(frozen=True, eq=False)
class _File:
    """The header of one file. `shape` is (frames, rows, columns, channels)."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    affine: np.ndarray
    tags: dict[str, str]


class DicomSource(Source):
    """The axes are z, y and x, with z ascending. A file stands for the series that it is in."""

    extensions = (".dcm", ".dicom", ".ima")
    format_name = "DICOM"
    axes: tuple[str, ...] = ("z", "y", "x")
    suffix = ".nii.gz"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        if not path.is_dir():
            return _is_dicom(path)
        entries = list(path.iterdir())
        pictures = sum(is_picture_name(entry.name) for entry in entries)
        others = (entry for entry in entries if not is_picture_name(entry.name))
        return sum(map(_is_dicom, others)) > pictures

    def __init__(self, path: Path) -> None:
        self._sitk = itk.load(path)
        self._files = files = _in_order(_series(self._sitk, path), path)
        first = files[0]
        dtype = np.result_type(*{file.dtype for file in files})  # Each has its own rescaling.
        depth = sum(file.shape[0] for file in files)
        super().__init__(path, (depth, *first.shape[1:]), dtype)
        self.streams = len(files) > 1
        self._to_space = itk.FLIP @ first.affine  # From (x, y, z) indices.
        is_placed = _POSITION in first.tags or not np.array_equal(first.affine, np.eye(4))
        if len(files) > 1:
            step = _step(files, path)
            is_placed = step is not None
            if step is not None:
                self._to_space[:3, 2] = itk.FLIP[:3, :3] @ step
        if is_placed:
            self.affine = self.stated_affine = self._to_space[:, [2, 1, 0, 3]]
            # Along the normal, since the slices of a tilted gantry are also shifted sideways.
            thickness = abs(float(self._to_space[:3, 2] @ itk.FLIP[:3, :3] @ _normal(first)))
            self.spacing = (thickness, *np.linalg.norm(self.affine[:3, 1:3], axis=0).tolist())
            self.unit = "mm"
        else:
            self.axes = ("frame", "y", "x")
            sizes = tuple(np.linalg.norm(first.affine[:3, 1::-1], axis=0).tolist())
            self.pixel_size, self.unit = (None, None) if sizes == (1, 1) else (sizes, "mm")
        if len(files) > 1:
            self.notes = [f"slice 0 is {first.path.name}, and the last is {files[-1].path.name}"]
            self.slice_files = tuple(file.path.name for file in files)
            if list(self.slice_files) != sorted(self.slice_files, key=natural_order):
                self.reversed_axes = (0,)

    @property
    def masks_name(self) -> str:
        name = self.path.absolute().name
        return (Path(name).stem if name.lower().endswith(self.extensions) else name) + self.suffix

    @property
    def masks_extensions(self) -> tuple[str, ...]:
        return ".nii.gz", ".nii", ".nrrd"

    def write_like(
        self, path: Path, frames: Iterable[np.ndarray], dtype: np.dtype, segments: Sequence[Segment]
    ) -> None:
        if not path.name.lower().endswith(self.masks_extensions):
            raise InputError(f"Masks of DICOM are NIfTI or NRRD. End {path.name} accordingly.")
        volume = stack_to_write(path, frames, self.shape[:3], dtype).T
        if path.suffix.lower() == ".nrrd":
            lps = itk.FLIP @ self._to_space
            space = {"space directions": lps[:3, :3].T, "space origin": lps[:3, 3]}
            write_nrrd(path, volume, {"space": "left-posterior-superior", **space}, segments)
            return
        nibabel = optional_import("nibabel", f"Writing {path}")
        image = nibabel.Nifti1Image(volume, self._to_space, dtype=dtype)
        image.set_qform(self._to_space, "scanner")
        image.set_sform(self._to_space, "scanner")
        image.header.set_xyzt_units("mm")
        image.to_filename(path)

    def _file_of(self, index: int) -> Path:
        return self._files[min(index, len(self._files) - 1)].path

    def _decode(self) -> Iterator[np.ndarray]:
        return self._decode_from(0)

    def _decode_from(self, start: int) -> Iterator[np.ndarray]:
        for file in self._files:
            skipped, start = start, max(0, start - file.shape[0])
            if skipped >= file.shape[0]:
                continue
            with itk.decoding(file.path):
                image = self._sitk.ReadImage(str(file.path), imageIO="GDCMImageIO")
            yield from self._sitk.GetArrayFromImage(image).reshape(file.shape)[skipped:]


def _is_dicom(path: Path) -> bool:
    """Scanners often give their files no extension."""
    if path.name.startswith(".") or path.name.upper() == "DICOMDIR" or not path.is_file():
        return False
    if path.name.lower().endswith(DicomSource.extensions):
        return True
    try:
        with path.open("rb") as file:
            return file.read(_MAGIC_AT + len(_MAGIC))[_MAGIC_AT:] == _MAGIC
    except PermissionError:
        return False


def _has_no_picture(path: Path) -> bool:
    """ITK fails on such a file just as on a damaged one, so its class is looked for by name."""
    with path.open("rb") as file:
        return bool(_CLASSES_WITHOUT_PICTURES.search(file.read(_META_BYTES)))


def _header(sitk: ModuleType, path: Path) -> _File:
    if _has_no_picture(path):
        raise InputError(
            f"{path} holds DICOM contours or a report, not pictures. Export contours as NRRD or "
            "NIfTI labels."
        )
    reader = itk.header_of(sitk, path, "GDCMImageIO")
    keys = (_SERIES, _DESCRIPTION, _NUMBER, _MODALITY, _POSITION, _ORIENTATION, _PIXEL_SPACING)
    tags = {key: reader.GetMetaData(key).strip() for key in keys if reader.HasMetaDataKey(key)}
    shape = (*(*reader.GetSize(), 1)[2::-1], reader.GetNumberOfComponents())
    affine = itk.affine_of(reader)
    if shape[0] == 1 and all(map(tags.get, (_POSITION, _ORIENTATION, _PIXEL_SPACING))):
        # ITK ignores these in a secondary capture, which is what converters write.
        position, cosines, spacing = (
            np.array(tags[key].strip("\0").split("\\"), float)
            for key in (_POSITION, _ORIENTATION, _PIXEL_SPACING)
        )
        across, down = cosines.reshape(2, 3)
        normal = np.cross(across, down) * np.linalg.norm(affine[:3, 2])
        affine[:3] = np.column_stack([across * spacing[1], down * spacing[0], normal, position])
    return _File(path, shape, itk.dtype_of(sitk, reader), affine, tags)


def _series(sitk: ModuleType, path: Path) -> list[_File]:
    """Returns the files of the one series in a folder, or of the series of one file."""
    chosen = None if path.is_dir() else _header(sitk, path)
    if chosen and chosen.tags.get(_MODALITY) == "SEG":
        raise InputError(f"{path} is a DICOM segmentation. Export it as NRRD or NIfTI.")
    if chosen and (chosen.shape[0] > 1 or _SERIES not in chosen.tags):
        return [chosen]
    series = collections.defaultdict(list)
    paths = list(filter(_is_dicom, (path.parent if chosen else path).iterdir()))
    pictures = [each for each in paths if not _has_no_picture(each)] or paths
    for each in sorted(pictures, key=lambda file: natural_order(file.name)):
        file = _header(sitk, each)
        series[file.tags.get(_SERIES)].append(file)
    singles = [files[0] for files in series.values() if len(files) == files[0].shape[0] == 1]
    if not chosen and len(singles) == len(series) > 2:  # Converters may forget to share the id.
        logging.warning("Each file in %s is a series of its own. They are read as one.", path)
        return singles
    if chosen or len(series) == 1:
        return series[chosen.tags[_SERIES] if chosen else next(iter(series))]
    listed = "; ".join(
        f"{files[0].path.name} ({files[0].tags.get(_DESCRIPTION) or 'unnamed'}, {len(files)} files)"
        for files in list(series.values())[:12]
    )
    raise InputError(
        f"{path} holds {len(series)} DICOM series. Choose one by giving the path of any of its "
        f"files: {listed}."
    )


def _normal(file: _File) -> np.ndarray:
    normal = np.cross(file.affine[:3, 0], file.affine[:3, 1])
    return normal / np.linalg.norm(normal)


def _in_order(files: list[_File], path: Path) -> list[_File]:
    """Sorts parallel slices by position, and those at one position by their numbers."""
    first = files[0]
    for file in files[1:]:
        if file.shape[0] > 1 or first.shape[0] > 1:
            raise InputError(f"{path} holds several DICOM files of many frames. Give one of them.")
        is_parallel = np.allclose(file.affine[:3, :2], first.affine[:3, :2], atol=1e-3)
        if file.shape != first.shape or not is_parallel:
            raise InputError(
                f"{file.path} ({format_shape(file.shape[1:3])}) differs in size or direction from "
                f"{first.path.name} ({format_shape(first.shape[1:3])}) of the same series, as a "
                "localiser does. Move the odd one out of the folder."
            )
    normal = _normal(first)
    files = sorted(files, key=lambda file: float(file.tags.get(_NUMBER) or 0))
    return sorted(files, key=lambda file: round(file.affine[:3, 3] @ normal / _SAME_PLACE))


def _step(files: Sequence[_File], path: Path) -> np.ndarray | None:
    """Returns the way from one slice to the next, or None for a film of one slice."""
    origins = np.array([file.affine[:3, 3] for file in files])
    gaps = np.diff(origins @ _normal(files[0]))
    if gaps.max() < _SAME_PLACE:
        return None
    if gaps.min() < _SAME_PLACE:
        index = int(gaps.argmin())
        raise InputError(
            f"{files[index].path} and {files[index + 1].path.name} lie at the same place, so the "
            "series has several times or echoes. Put one of them in a folder of its own, or "
            "convert the series to NIfTI."
        )
    if gaps.max() > 1.1 * gaps.min():
        logging.warning(
            "The slices of %s lie %.3g to %.3g mm apart: some may be missing, as after %s. Sizes, "
            "and the places of the masks, assume even steps.",
            path,
            gaps.min(),
            gaps.max(),
            files[int(gaps.argmax())].path.name,
        )
    return (origins[-1] - origins[0]) / len(gaps)
