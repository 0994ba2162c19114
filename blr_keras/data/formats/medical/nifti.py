"""NIfTI volumes, through nibabel."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from absl import logging

from blr_keras.data import units
from blr_keras.data.formats.source import (
    ReadOptions,
    Segment,
    Source,
    stack_to_write,
    valid_spacing,
)
from blr_keras.errors import InputError, optional_import

_UNIT_NAMES = {"m": "meter", "mm": "mm", "µm": "micron", None: "unknown"}


class NiftiSource(Source):
    """The axes are those of nibabel's array; any further ones are channels.

    With the axes "xyzt", the file has a volume for each time; or if that is a single slice, it is
    a film of shape (t, x, y).
    """

    extensions = (".nii", ".nii.gz")
    format_name = "NIfTI"
    axes: tuple[str, ...] = ("x", "y", "z")
    streams = False  # The first axis varies fastest in the file.

    @classmethod
    def open(cls, path: Path, options: ReadOptions) -> Self:
        return cls(path, options)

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
        unit_code = int(image.header["xyzt_units"]) % 8
        self.unit = units.normalise(self._nibabel.nifti1.unit_codes.label.get(unit_code))
        self._is_film = self._reads_as_film(path, options)
        if self._is_film:
            super().__init__(path, (channels, *self._grid[:2]), dtype)
            self.axes = ("t", "x", "y")
            self.pixel_size = valid_spacing(image.header.get_zooms()[:2], 2)
            return
        if options.axes == "xyzt" and len(image.shape) == 4:
            self.times = image.shape[3]
        super().__init__(path, (*self._grid, channels // self.times), dtype)
        self.spacing = valid_spacing(image.header.get_zooms()[:3])
        self.stated_affine = image.affine
        # Scripts often save labels with no affine, or with the identity for want of one.
        is_coded = image.header["sform_code"] or image.header["qform_code"]
        self.states_position = bool(is_coded)
        if is_coded and not np.array_equal(image.affine, np.eye(4)):
            self.unit = self.unit or "mm"
            self.affine = units.convert_affine(image.affine, self.unit, "mm")
        others = _other_affines(image.header)
        self.other_affines = [units.convert_affine(each, self.unit, "mm") for each in others]

    def _reads_as_film(self, path: Path, options: ReadOptions) -> bool:
        shape = self._image.shape
        may_be_film = len(shape) == 4 and shape[2] == 1 < shape[3] and not self.has_colours
        if may_be_film and options.axes == "xyzt":
            return True
        if options.labelled or (options.axes == "xyzt" and len(shape) == 4 and shape[3] > 1):
            return False
        if options.axes not in (None, "xyz", "xyzc"):
            raise InputError(
                f"--axes={options.axes} does not suit {path}, of shape {shape}. NIfTI takes xyzc, "
                "or xyzt if its fourth axis is time."
            )
        if may_be_film and not options.axes:
            logging.warning(
                "%s is read as one slice of %d channels. If it is a film, pass --axes=xyzt.",
                path,
                shape[3],
            )
        return False

    def write_like(
        self, path: Path, frames: Iterable[np.ndarray], dtype: np.dtype, segments: Sequence[Segment]
    ) -> None:
        self._write(path, frames, self.masks_shape, dtype)

    @property
    def probabilities_suffix(self) -> str:
        return self.suffix

    def write_channels(self, path: Path, frames: Iterable[np.ndarray], channels: int) -> None:
        self._write(path, frames, (*self.masks_shape, channels), np.dtype(np.float32))

    def _write(
        self, path: Path, frames: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        """Writes a volume under this one's header.

        Args:
            path: The file to write.
            frames: The slices of the volume along its first axis.
            shape: `masks_shape`, and perhaps channels.
            dtype: The type in which to store it.
        """
        if not path.name.lower().endswith(self.extensions):
            raise InputError(f"{path.name} is written as NIfTI. End its name with {self.suffix}.")
        header, affine = self._image.header.copy(), self._image.affine
        if self.as_in_file:
            affine = self._restate(header)
        header.set_data_dtype(dtype)
        header.set_intent("none")
        header["cal_min"] = header["cal_max"] = 0  # The image's display range would hide ids.
        volume = stack_to_write(path, frames, shape, dtype, len(self.masks_shape) - 2)
        if self.time is not None:
            volume = np.moveaxis(volume, 0, 3)
        elif self._is_film:
            volume = np.moveaxis(volume, 0, 2)[:, :, None]
        elif self._image.ndim == len(shape) - 1 == 2:
            volume = volume[..., 0]
        type(self._image)(volume, affine, header).to_filename(path)

    def _restate(self, header: Any) -> np.ndarray | None:
        """Puts the spacing that the user has stated into a header, and returns its affine."""
        affine = self.stated_affine
        if affine is None:  # A film, with x and y as its last two axes.
            affine = np.diag([*(self.pixel_size or ()), 1, 1])
        has_position = self.stated_affine is not None and self.states_position
        return _set_geometry(header, affine, self.unit, has_position)

    def _decode(self) -> Iterator[np.ndarray]:
        proxy, extra = self._image.dataobj, math.prod(self._image.shape[3:])
        layout = (*self._grid, extra), proxy.dtype, proxy.offset, proxy.slope, proxy.inter
        # One open file, read forwards: the image's own proxy would inflate a .gz for each plane.
        with self._nibabel.openers.ImageOpener(str(self.path)) as file:
            stored = type(proxy)(file, layout, mmap=False)
            if self._is_film:
                yield from (stored[:, :, 0, time] for time in range(extra))
                return
            # Only the frames in use are held, so that cutting frames saves memory.
            box = np.empty(self.shape, self.dtype, order="F")
            extra //= self.times
            for channel, index in np.ndindex(extra, self.shape[2]):
                plane = stored[:, :, index, self.time or channel][: self.shape[0]]
                names = plane.dtype.names
                parts = [plane[name] for name in names] if names else [plane]
                box[:, :, index, channel::extra] = np.stack(parts, axis=-1)
        yield from box


def write_nifti(
    path: Path, volume: np.ndarray, affine: np.ndarray, unit: str | None, has_position: bool
) -> None:
    """Writes a NIfTI file with a new header.

    Args:
        path: The file to write.
        volume: Its values, with the axes x, y, z and perhaps time.
        affine: From their indices to right, anterior and superior.
        unit: That of the affine, if it is known.
        has_position: Whether to store the whole affine, or only its spacing.
    """
    nibabel = optional_import("nibabel", f"Writing {path}")
    kind = nibabel.Nifti1Image if max(volume.shape) < 2**15 else nibabel.Nifti2Image
    image = kind(volume, None, dtype=volume.dtype)
    _set_geometry(image.header, affine, unit, has_position)
    image.to_filename(path)


def _set_geometry(
    header: Any, affine: np.ndarray, unit: str | None, has_position: bool
) -> np.ndarray | None:
    """Sets a header's geometry in the nearest unit that NIfTI has. Returns any affine it got."""
    to = {"km": "m", "nm": "µm", "Å": "µm", "pm": "µm"}.get(unit or "", unit)
    to = to if to in _UNIT_NAMES else "mm"
    affine = units.convert_affine(affine, unit, to)
    header.set_xyzt_units(_UNIT_NAMES[to], int(header["xyzt_units"]) & 0b111000)
    for set_form, code in ((header.set_qform, "qform_code"), (header.set_sform, "sform_code")):
        set_form(affine, int(header[code]) or "scanner" if has_position else 0)
    return affine if has_position else None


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
