"""NIfTI volumes, through nibabel."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data import units
from blr_keras.data.formats.axes import FEW_CHANNELS
from blr_keras.data.formats.source import ReadOptions, Source
from blr_keras.data.formats.writing import Output, Writable
from blr_keras.data.geometry import RAS_LPS, Geometry, valid_spacing
from blr_keras.errors import InputError, optional_import

_UNIT_NAMES = {"m": "meter", "mm": "mm", "µm": "micron", None: "unknown"}
_NEAREST_UNITS = {"km": "m", "nm": "µm", "Å": "µm", "pm": "µm"}
# Programs differ in which of these they go by, so the masks of a NIfTI input get them all.
_GEOMETRY_FIELDS = (
    *("pixdim", "xyzt_units", "qform_code", "sform_code", "srow_x", "srow_y", "srow_z"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)


class NiftiSource(Writable):
    """The axes are those of nibabel's array; any further ones are channels.

    With the axes "xyzt", the file has a volume for each time; or if that is a single slice, it is
    a time series of shape (t, x, y).
    """

    extensions = written_extensions = (".nii.gz", ".nii")
    format_name = "NIfTI"
    takes_axes = holds_channels = is_in_millimetres = True
    streams = False  # The first axis varies fastest in the file.

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._nibabel = optional_import("nibabel", f"Reading {path}")
        self._image = image = self._nibabel.load(path)
        self._grid = (*image.shape, 1, 1)[:3]
        dtype, channels = image.get_data_dtype(), math.prod(image.shape[3:])
        self.has_colours = bool(dtype.names)
        if dtype.names:  # RGB voxels.
            dtype, channels = dtype[0], channels * len(dtype.names)
        elif (image.dataobj.slope, image.dataobj.inter) != (1, 0):
            dtype = np.result_type(dtype, np.float32)
        self.suffix = ".nii.gz" if path.suffix.lower() == ".gz" else ".nii"
        self.probabilities_suffix, header = self.suffix, image.header
        unit_code, zooms = int(header["xyzt_units"]) % 8, header.get_zooms()
        unit = units.normalise(self._nibabel.nifti1.unit_codes.label.get(unit_code))
        others = [units.convert_affine(each, unit, "mm") for each in _other_affines(header)]
        self._is_time_series = self._reads_as_time_series(path, options)
        if self._is_time_series:
            geometry = Geometry(("t", "x", "y"), None, valid_spacing(zooms[:2], 2), unit)
            super().__init__(path, (channels, *self._grid[:2]), dtype, geometry)
            return
        if options.axes == "xyzt" and len(image.shape) == 4:
            self.times = image.shape[3]
        geometry = Geometry(("x", "y", "z"), valid_spacing(zooms[:3]), unit=unit)
        if header["sform_code"] or header["qform_code"]:
            geometry = Geometry.from_affine(image.affine, zooms[:3], unit)
        super().__init__(path, (*self._grid, channels // self.times), dtype, geometry)
        self.other_affines = others

    def _reads_as_time_series(self, path: Path, options: ReadOptions) -> bool:
        shape = self._image.shape
        may_be_time = len(shape) == 4 and shape[2] == 1 < shape[3] and not self.has_colours
        if may_be_time and options.axes == "xyzt":
            return True
        if options.labelled or (options.axes == "xyzt" and len(shape) == 4 and shape[3] > 1):
            return False
        if options.axes not in (None, "xyz", "xyzc"):
            raise InputError(
                f"--axes={options.axes} does not suit {path}, of shape {shape}. NIfTI takes xyzc, "
                "or xyzt if its fourth axis is time."
            )
        if may_be_time and not options.axes and shape[3] > FEW_CHANNELS:
            raise InputError(
                f"{path} is one slice with a fourth axis of {shape[3]}. If that is time, pass "
                "--axes=xyzt. If it is channels, pass --axes=xyzc."
            )
        return False

    @classmethod
    def check(cls, path: Path, source: Source) -> None:
        super().check(path, source)
        if source.geometry.is_sheared(source.shape) and not isinstance(source.primary, cls):
            raise InputError(
                f"The slices of {source.path} are sheared, as by a gantry tilt, which ITK and "
                f"Slicer would drop from {path.name}. End its name with .nrrd or .mha."
            )

    @classmethod
    def write(cls, output: Output) -> None:
        nibabel = optional_import("nibabel", f"Writing {output.path}")
        own, source, volume = output.input_as(cls), output.source, output.volume()
        if own and own._is_time_series:
            volume = volume[:, :, None]
        elif own and own._image.ndim == 2 and not output.channels:
            volume = volume[:, :, 0]
        is_wide = max(volume.shape) >= 2**15 or (own and type(own._image) is nibabel.Nifti2Image)
        image = (nibabel.Nifti2Image if is_wide else nibabel.Nifti1Image)(
            volume, None, dtype=volume.dtype
        )
        if own and not source.file_geometry:
            for name in _GEOMETRY_FIELDS:
                image.header[name] = own._image.header[name]
        else:
            geometry = source.geometry
            unit = _NEAREST_UNITS.get(geometry.unit or "", geometry.unit)
            unit = unit if unit in _UNIT_NAMES else "mm"
            image.header.set_xyzt_units(_UNIT_NAMES[unit])
            is_placed = geometry.affine is not None or geometry.origin or source.other_affines
            for set_form in (image.header.set_qform, image.header.set_sform):
                set_form(RAS_LPS @ output.place(unit), "scanner" if is_placed else 0)
        image.to_filename(output.path)

    def _decode(self, start: int) -> Iterator[np.ndarray]:
        proxy, extra = self._image.dataobj, math.prod(self._image.shape[3:])
        layout = (*self._grid, extra), proxy.dtype, proxy.offset, proxy.slope, proxy.inter
        # One open file, read forwards: the image's own proxy would inflate a .gz for each plane.
        with self._nibabel.openers.ImageOpener(str(self.path)) as file:
            stored = type(proxy)(file, layout, mmap=False)
            if self._is_time_series:
                yield from (stored[:, :, 0, time] for time in range(start, extra))
                return
            # Only the frames in use are held, so that cutting frames saves memory.
            box = np.empty(self.shape, self.dtype, order="F")
            extra //= self.times
            for channel, index in np.ndindex(extra, self.shape[2]):
                plane = stored[:, :, index, self.time or channel][: self.shape[0]]
                names = plane.dtype.names
                parts = [plane[name] for name in names] if names else [plane]
                box[:, :, index, channel::extra] = np.stack(parts, axis=-1)
        yield from box[start:]


def _other_affines(header: Any) -> list[np.ndarray]:
    """nibabel prefers the sform. ITK often takes the qform, and always the spacing of pixdim."""
    affines = []
    if header["sform_code"]:
        sform = header.get_sform()
        lengths = np.linalg.norm(sform[:3, :3], axis=0)
        if lengths.all():
            affines.append(sform @ np.diag([*header["pixdim"][1:4] / lengths, 1]))
    if header["qform_code"]:
        with contextlib.suppress(ValueError):  # A qform that is no rotation is of no use.
            affines.append(header.get_qform())
    return affines
