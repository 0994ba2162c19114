"""A DICOM series as a volume, or as a time series if its frames share one position."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from blr_keras.data.formats.image_file import is_picture_name
from blr_keras.data.formats.medical import dicom_pixels, dicom_series
from blr_keras.data.formats.source import ReadOptions, Source
from blr_keras.data.geometry import RAS_LPS, Geometry


class DicomSource(Source):
    """The axes are z, y and x, with z ascending. A file stands for the series that it is in."""

    extensions = dicom_series.EXTENSIONS
    format_name = "DICOM"
    suffix = ".nii.gz"
    is_in_millimetres = True

    @classmethod
    def recognises(cls, path: Path) -> bool:
        if not path.is_dir():
            return dicom_series.is_dicom(path)
        entries = list(path.iterdir())
        pictures = sum(is_picture_name(entry.name) for entry in entries)
        others = (entry for entry in entries if not is_picture_name(entry.name))
        return sum(map(dicom_series.is_dicom, others)) > pictures

    def __init__(self, path: Path, options: ReadOptions) -> None:
        listed = dicom_series.find_series(path)
        self._frames = frames = dicom_series.sort_frames(listed, path)
        first, last = frames[0], frames[-1]
        shape = (len(frames), *first.header.shape[1:])
        geometry = self._read_geometry(dicom_series.measure_step(frames, path, options.has_spacing))
        super().__init__(path, shape, dicom_pixels.choose_dtype(frames), geometry)
        self.streams = first.header is not last.header
        if geometry.is_sheared(shape):  # ITK would drop the tilt of a NIfTI file.
            self.suffix = ".nrrd"
        # Programs stack the slices by their files' names, by their numbers, or by their positions.
        numbers_fall = len(frames) > 1 and (np.diff([x.header.number for x in frames]) < 0).all()
        if frames != listed or numbers_fall:
            self.reversed_axes = (0,)
        if self.streams:
            self.slice_files = tuple(frame.header.path.name for frame in frames)
        if self.streams or self.reversed_axes:
            self.notes = [f"slice 0 is {first.name}, and the last is {last.name}"]
        if geometry.time_step:
            self.notes = [*self.notes, f"a frame every {1000 * geometry.time_step:.4g} ms"]

    @property
    def masks_name(self) -> str:
        name = self.path.absolute().name
        return (Path(name).stem if name.lower().endswith(self.extensions) else name) + self.suffix

    def file_of(self, index: int) -> Path:
        return self._frames[index].header.path

    def _read_geometry(self, step: np.ndarray | None) -> Geometry:
        """Takes the vector from one slice to the next, or None if the frames are not a volume."""
        first = self._frames[0]
        height, width = first.pixel_size or (1.0, 1.0)
        across, down = first.directions
        lps = np.eye(4)
        lps[:3, :3] = np.column_stack(
            [first.normal if step is None else step, down * height, across * width]
        )
        lps[:3, 3] = 0 if first.position is None else first.position
        if step is not None:
            # Along the normal, since the slices of a tilted gantry are also shifted sideways.
            spacing = (float(step @ first.normal), height, width)
            return Geometry(("z", "y", "x"), spacing, unit="mm", affine=RAS_LPS @ lps)
        self.other_affines = [RAS_LPS @ lps]
        seconds = max(0, first.header.frame_time or 0) / 1000 or None
        geometry = Geometry(("frame", "y", "x"), time_axis=0, time_step=seconds)
        # Converters write a size of 1 for want of one.
        return geometry if (height, width) == (1, 1) else geometry.with_sizes((height, width), "mm")

    def _decode(self, start: int) -> Iterator[np.ndarray]:
        return dicom_pixels.decode_frames(self._frames[start:])
