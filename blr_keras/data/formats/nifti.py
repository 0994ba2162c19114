"""NIfTI volumes, through nibabel."""

import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from absl import logging

from blr_keras.data.formats.source import FEWER_FRAMES, Source, format_shape, stack
from blr_keras.data.memory import require_memory
from blr_keras.errors import InputError, optional_import


class NiftiSource(Source):
    """The axes are those of nibabel's array; any further ones are channels."""

    endings = (".nii", ".nii.gz")
    _streams = False  # The first axis varies fastest in the file.

    def __init__(self, path: Path) -> None:
        self._nibabel = optional_import("nibabel", f"Reading {path}")
        self.image = image = self._nibabel.load(path)
        self.grid = (*image.shape, 1, 1)[:3]
        dtype, channels = image.get_data_dtype(), math.prod(image.shape[3:])
        if dtype.names:  # RGB voxels.
            dtype, channels = dtype[0], channels * len(dtype.names)
        elif (image.dataobj.slope, image.dataobj.inter) != (1, 0):
            dtype = np.result_type(dtype, np.float32)
        super().__init__(path, (*self.grid, channels), dtype)
        self.suffix = ".nii.gz" if path.suffix.lower() == ".gz" else ".nii"
        zooms = tuple(map(float, image.header.get_zooms()[:3]))
        if len(zooms) == 3 and all(0 < zoom < math.inf for zoom in zooms):
            self.spacing = zooms
        self.affine = image.affine if self.is_placed() else None
        # For each axis of the file: the axis that it becomes, and its direction.
        self._orientation = np.array([[0, 1], [1, 1], [2, 1]])

    def align(self, other: Source) -> None:
        """Permutes and flips the axes by the affines."""
        if not isinstance(other, NiftiSource):
            return
        if np.allclose(self.image.affine, other.image.affine, atol=1e-4):
            return
        orientations = self._nibabel.orientations
        to_other = np.linalg.solve(other.image.affine, self.image.affine)
        orientation = orientations.io_orientation(to_other).astype(int)
        depth, height, width = (self.grid[axis] for axis in np.argsort(orientation[:, 0]))
        residual = to_other @ orientations.inv_ornt_aff(orientation, self.grid)
        corners = np.array(list(itertools.product((0, depth), (0, height), (0, width), (1,)))).T
        offset = np.abs(residual @ corners - corners).max()
        if offset <= 0.5:
            self._orientation = orientation
            self.shape, self.full_depth = (depth, height, width, self.shape[3]), depth
        elif not (self.is_placed() and other.is_placed()):
            logging.warning(
                "%s or %s has no position in space: pairing them voxel by voxel.",
                self.path,
                other.path,
            )
        else:
            raise InputError(
                f"By their affines, {self.path} ({format_shape(self.grid)}) lies up to "
                f"{offset:.1f} voxels off {other.path} ({format_shape(other.grid)}). Check that "
                "they belong together. Then resample the labels to the image's grid or, if they "
                "already match voxel by voxel, save them with the image's affine."
            )

    def write_like(self, path: Path, frames: Iterable[np.ndarray], dtype: np.dtype) -> None:
        self._write(path, frames, self.shape[:3], dtype)

    @property
    def probabilities_suffix(self) -> str:
        return self.suffix

    def write_channels(self, path: Path, frames: Iterable[np.ndarray], channels: int) -> None:
        self._write(path, frames, (*self.shape[:3], channels), np.dtype(np.float32))

    def _write(
        self, path: Path, frames: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        """Writes a volume of `shape`, perhaps with channels, under this one's header."""
        if not path.name.lower().endswith(self.endings):
            raise InputError(f"{path.name} is written as NIfTI. End its name with {self.suffix}.")
        require_memory(math.prod(shape) * dtype.itemsize, f"Writing {path.name}", FEWER_FRAMES)
        header = self.image.header.copy()
        header.set_data_dtype(dtype)
        header.set_intent("none")
        header["cal_min"] = header["cal_max"] = 0  # The image's display range would hide ids.
        volume = stack(frames, shape, dtype)
        if self.image.ndim == len(shape) - 1 == 2:
            volume = volume[..., 0]
        type(self.image)(volume, self.image.affine, header).to_filename(path)

    def is_placed(self) -> bool:
        """Scripts often save labels with no affine, or with the identity for want of one."""
        header = self.image.header
        coded = header["sform_code"] or header["qform_code"]
        return bool(coded) and not np.array_equal(self.image.affine, np.eye(4))

    def _decode(self) -> Iterator[np.ndarray]:
        # Only the kept box is held, so that cutting frames saves memory.
        sizes = [self.shape[axis] for axis, _ in self._orientation]
        starts = np.where(self._orientation[:, 1] > 0, 0, np.subtract(self.grid, sizes))
        rows, columns = (slice(starts[axis], starts[axis] + sizes[axis]) for axis in (0, 1))
        box = np.empty((*sizes, self.shape[3]), self.dtype, order="F")
        proxy, extra = self.image.dataobj, math.prod(self.image.shape[3:])
        layout = (*self.grid, extra), proxy.dtype, proxy.offset, proxy.slope, proxy.inter
        # One open file, read forwards: the image's own proxy would inflate a .gz for each plane.
        with self._nibabel.openers.ImageOpener(str(self.path)) as file:
            stored = type(proxy)(file, layout, mmap=False)
            for channel, index in np.ndindex(extra, sizes[2]):
                plane = stored[:, :, int(starts[2]) + index, channel][rows, columns]
                names = plane.dtype.names
                parts = [plane[name] for name in names] if names else [plane]
                box[:, :, index, channel::extra] = np.stack(parts, axis=-1)
        yield from self._nibabel.orientations.apply_orientation(box, self._orientation)
