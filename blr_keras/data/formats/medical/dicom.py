"""A DICOM series as a volume, or as a film if its frames share one position."""

from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np

from blr_keras.data.formats.image_file import is_picture_name
from blr_keras.data.formats.medical import dicom_pixels, dicom_series, itk
from blr_keras.data.formats.medical.nifti import write_nifti
from blr_keras.data.formats.medical.nrrd import write_nrrd
from blr_keras.data.formats.source import Segment, Source, stack_to_write
from blr_keras.errors import InputError


class DicomSource(Source):
    """The axes are z, y and x, with z ascending. A file stands for the series that it is in."""

    extensions = dicom_series.EXTENSIONS
    format_name = "DICOM"
    axes: tuple[str, ...] = ("z", "y", "x")
    suffix = ".nii.gz"

    @classmethod
    def recognises(cls, path: Path) -> bool:
        if not path.is_dir():
            return dicom_series.is_dicom(path)
        entries = list(path.iterdir())
        pictures = sum(is_picture_name(entry.name) for entry in entries)
        others = (entry for entry in entries if not is_picture_name(entry.name))
        return sum(map(dicom_series.is_dicom, others)) > pictures

    def __init__(self, path: Path) -> None:
        listed = dicom_series.find_series(path)
        self._frames = frames = dicom_series.sort_frames(listed, path)
        first, last = frames[0], frames[-1]
        shape = (len(frames), *first.header.shape[1:])
        super().__init__(path, shape, dicom_pixels.choose_dtype(frames))
        self.streams = first.header is not last.header
        self._set_geometry(dicom_series.measure_step(frames, path))
        if frames != listed:
            self.reversed_axes = (0,)
        if self.streams:
            self.slice_files = tuple(frame.header.path.name for frame in frames)
        if self.streams or self.reversed_axes:
            self.notes = [f"slice 0 is {first.name}, and the last is {last.name}"]
        if (milliseconds := first.header.frame_time or 0) > 0 and self.affine is None:
            self.frame_rate = 1000 / Fraction(milliseconds)
            self.notes = [*self.notes, f"a frame every {milliseconds:.4g} ms"]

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
        write_nifti(path, volume, self._to_space, "mm", has_position=True)

    def _set_geometry(self, step: np.ndarray | None) -> None:
        """Takes the vector from one slice to the next, or None if the frames are not a volume."""
        first = self._frames[0]
        height, width = first.pixel_size or (1.0, 1.0)
        across, down = first.directions
        lps = np.eye(4)
        lps[:3, :3] = np.column_stack(
            [across * width, down * height, first.normal if step is None else step]
        )
        lps[:3, 3] = 0 if first.position is None else first.position
        self._to_space = itk.FLIP @ lps  # From (x, y, z) indices.
        if step is None:
            self.axes = ("frame", "y", "x")
            if (height, width) != (1, 1):  # Converters write that for want of a size.
                self.pixel_size, self.unit = (height, width), "mm"
            return
        self.affine = self.stated_affine = self._to_space[:, [2, 1, 0, 3]]
        # Along the normal, since the slices of a tilted gantry are also shifted sideways.
        self.spacing, self.unit = (float(step @ first.normal), height, width), "mm"

    def _file_of(self, index: int) -> Path:
        return self._frames[index].header.path

    def _decode(self, start: int = 0) -> Iterator[np.ndarray]:
        return dicom_pixels.decode_frames(self._frames[start:])

    _decode_from = _decode
