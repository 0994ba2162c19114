"""NRRD volumes and Slicer's segmentations, through pynrrd."""

import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from blr_keras.data.formats.medical import slicer
from blr_keras.data.formats.source import Segment, Source, stack_to_write, valid_spacing
from blr_keras.errors import InputError, optional_import

_SPATIAL_KINDS = ("domain", "space", "???", "none")
# By the name of a space: the signs that turn it into right, anterior, superior.
_SIGNS = {
    **dict.fromkeys(("left-posterior-superior", "lps"), (-1, -1, 1)),
    **dict.fromkeys(("left-anterior-superior", "las"), (-1, 1, 1)),
    **dict.fromkeys(("right-anterior-superior", "ras"), (1, 1, 1)),
}
_MILLIMETRES = {"m": 1e3, "cm": 10.0, "um": 1e-3, "µm": 1e-3, "microns": 1e-3, "nm": 1e-6}
_FIELDS_OF_SPACE = ("space", "space dimension", "space origin", "space units")
_FIELDS_OF_AXES = ("space directions", "spacings", "units", "axis mins")


class NrrdSource(Source):
    """The axes are x, y and z, as in NIfTI. A segmentation's layers become one volume of ids."""

    extensions = (".nrrd", ".nhdr")
    format_name = "NRRD"
    axes = ("x", "y", "z")
    suffix = ".nrrd"
    streams = False

    def __init__(self, path: Path) -> None:
        self._nrrd = optional_import("nrrd", f"Reading {path}", "pynrrd")
        with path.open("rb") as file:
            self._header = header = self._read_header(file)
        sizes = [int(size) for size in header["sizes"]]
        self._spatial = _spatial_axes(header)
        grid = (*(sizes[axis] for axis in self._spatial), 1, 1)[:3]
        self._stored_segments = slicer.read_segments(header)
        self.segments = [each.segment for each in self._stored_segments]
        self._stored_bytes = math.prod(sizes) * self._stored_type().itemsize
        if self.segments:
            super().__init__(path, grid, np.min_scalar_type(max(s.id for s in self.segments)))
        else:
            channels = math.prod(sizes) // max(1, math.prod(grid))
            super().__init__(path, (*grid, channels), self._stored_type())
        self.has_colours = any("color" in kind.lower() for kind in header.get("kinds", ()))
        self._read_geometry()

    @property
    def held_bytes(self) -> int:
        return super().held_bytes + 2 * self._stored_bytes  # pynrrd holds the file and the array.

    @property
    def masks_extensions(self) -> tuple[str, ...]:
        return (self.suffix,)

    def write_like(
        self, path: Path, frames: Iterable[np.ndarray], dtype: np.dtype, segments: Sequence[Segment]
    ) -> None:
        volume = stack_to_write(path, frames, self.shape[:3], dtype)
        header = {name: self._header[name] for name in _FIELDS_OF_SPACE if name in self._header}
        for name in _FIELDS_OF_AXES:
            if name in self._header:
                header[name] = [self._header[name][axis] for axis in self._spatial]
        for name in header.keys() & {"units", "space units"}:  # pynrrd writes only ASCII.
            header[name] = [unit.replace("µ", "u") for unit in header[name]]
        write_nrrd(path, volume.reshape(volume.shape[: len(self._spatial)]), header, segments)

    def _read_header(self, file: BinaryIO) -> dict[str, Any]:
        # Given bytes, pynrrd would drop every letter of a name that is not ASCII.
        lines = (line.decode(errors="replace") for line in iter(file.readline, b""))
        return self._nrrd.read_header(lines)

    def _stored_type(self) -> np.dtype:
        """pynrrd tells the type only by reading, so it reads one value of that type."""
        header = {"type": self._header["type"], "dimension": 1, "sizes": np.array([1])}
        return self._nrrd.read_data(header | {"encoding": "ascii"}, io.BytesIO(b"0")).dtype

    def _read_geometry(self) -> None:
        header, count = self._header, len(self._spatial)
        units = header.get("space units") or [header.get("units", [""] * 16)[self._spatial[0]]]
        self.unit = units[0] or None
        if "space directions" not in header:
            if "spacings" in header:
                self.spacing = valid_spacing(np.abs(header["spacings"][self._spatial]))
            return
        directions = np.array([header["space directions"][axis] for axis in self._spatial])
        self.spacing = valid_spacing(np.linalg.norm(directions, axis=1))
        if directions.shape != (3, 3) or count != 3:
            return
        affine = np.eye(4)
        affine[:3, :3], affine[:3, 3] = directions.T, header.get("space origin", 0)
        is_placed = not np.array_equal(affine, np.eye(4))
        signs = _SIGNS.get(header.get("space", "").lower(), _SIGNS["lps"])  # As ITK assumes.
        self.stated_affine = np.diag([*signs, 1]) @ affine
        if is_placed:
            self.unit = self.unit or "mm"
            self.affine = np.diag([*[_MILLIMETRES.get(self.unit, 1)] * 3, 1]) @ self.stated_affine

    def _decode(self) -> Iterator[np.ndarray]:
        with self.path.open("rb") as file:
            values = self._nrrd.read_data(self._read_header(file), file, str(self.path))
        values = np.moveaxis(values, self._spatial, range(len(self._spatial)))
        values = values.reshape(self.full_depth, *self.shape[1:3], -1)
        if self.segments:
            values = slicer.flatten(values, self._stored_segments, self.dtype, self.path)
        yield from values


def write_nrrd(
    path: Path, volume: np.ndarray, header: Mapping[str, Any], segments: Sequence[Segment]
) -> None:
    """Writes (x, y, z) ids, with the names and colours that Slicer shows for them."""
    if path.suffix.lower() != ".nrrd":
        raise InputError(f"{path.name} is written as NRRD. End its name with .nrrd.")
    nrrd, written = optional_import("nrrd", f"Writing {path}", "pynrrd"), io.BytesIO()
    nrrd.write(written, volume, {**header, "kinds": ["domain"] * volume.ndim}, compression_level=3)
    fields, _, values = written.getvalue().partition(b"\n\n")
    # The names go in afterwards, because pynrrd writes only ASCII.
    names = slicer.header_lines(segments, (*volume.shape, 1)[:3])
    path.write_bytes(fields + b"\n" + names + b"\n" + values)


def _spatial_axes(header: Mapping[str, Any]) -> list[int]:
    """Returns up to three stored axes that run through space. The others are channels."""
    axes = list(range(header["dimension"]))
    if "space directions" in header:
        directions = header["space directions"]
        axes = [a for a in axes if directions[a] is not None and np.isfinite(directions[a]).all()]
    elif "kinds" in header:
        axes = [axis for axis in axes if header["kinds"][axis].lower() in _SPATIAL_KINDS]
    return axes[:3]
