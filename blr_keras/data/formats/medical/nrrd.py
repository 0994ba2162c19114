"""NRRD volumes and Slicer's segmentations, through pynrrd."""

import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from blr_keras.data import units
from blr_keras.data.formats.medical import nrrd_data, slicer
from blr_keras.data.formats.source import Segment, Source, stack_to_write, valid_spacing
from blr_keras.errors import InputError, optional_import

_SPATIAL_KINDS = ("domain", "space", "???", "none")
# By the name of a space: the signs that turn it into right, anterior, superior.
_SIGNS = {
    **dict.fromkeys(("left-posterior-superior", "lps"), (-1, -1, 1)),
    **dict.fromkeys(("left-anterior-superior", "las"), (-1, 1, 1)),
    **dict.fromkeys(("right-anterior-superior", "ras"), (1, 1, 1)),
}
_SLICER_SPACES = ("left-posterior-superior", "right-anterior-superior")
_FIELDS_OF_SPACE = ("space", "space dimension", "space origin", "space units")
_FIELDS_OF_AXES = ("space directions", "spacings", "units", "axis mins")


class NrrdSource(Source):
    """The axes are x, y and z, as in NIfTI. A segmentation's layers become one volume of ids.

    A single slice over time, such as a sequence from Slicer, is a film of shape (t, x, y).
    """

    extensions = (".nrrd", ".nhdr")
    format_name = "NRRD"
    axes: tuple[str, ...] = ("x", "y", "z")
    suffix = ".nrrd"
    streams = False

    def __init__(self, path: Path) -> None:
        self._nrrd = optional_import("nrrd", f"Reading {path}", "pynrrd")
        with path.open("rb") as file:
            self._header = header = self._read_header(file)
        sizes = [int(size) for size in header["sizes"]]
        self._spatial = _find_spatial_axes(header)
        self._time = _find_film_axis(header, self._spatial)
        # The stored axes that become the frames, rows and columns.
        self._order = self._spatial if self._time is None else [self._time, *self._spatial[:2]]
        grid = (*(sizes[axis] for axis in self._order), 1, 1)[:3]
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
        if self._time is not None:
            self.axes, self.spacing = ("t", "x", "y"), None
            self.affine = self.stated_affine = None

    @property
    def held_bytes(self) -> int:
        return super().held_bytes + 2 * self._stored_bytes  # The file, and its unpacked values.

    @property
    def masks_extensions(self) -> tuple[str, ...]:
        return (self.suffix,)

    def is_own_format(self, path: Path) -> bool:
        """Slicer's segmentations have three axes in one of two spaces, which not every NRRD has."""
        suits_slicer = (
            self.stated_affine is not None and self._header.get("space") in _SLICER_SPACES
        )
        if path.name.lower().endswith(".seg.nrrd") and self._time is None and not suits_slicer:
            return False
        return super().is_own_format(path)

    def write_like(
        self, path: Path, frames: Iterable[np.ndarray], dtype: np.dtype, segments: Sequence[Segment]
    ) -> None:
        volume = stack_to_write(path, frames, self.shape[:3], dtype)
        header = {name: self._header[name] for name in _FIELDS_OF_SPACE if name in self._header}
        kept = sorted({*self._spatial, *self._order})
        for name in self._header.keys() & _FIELDS_OF_AXES:
            header[name] = [self._header[name][axis] for axis in kept]
        for name in header.keys() & {"units", "space units"}:
            header[name] = list(map(units.in_ascii, header[name]))  # pynrrd writes only ASCII.
        if self._time is None:
            write_nrrd(path, volume.reshape(volume.shape[: len(kept)]), header, segments)
            return
        header["kinds"] = ["list" if axis == self._time else "domain" for axis in kept]
        header["labels"] = ["time" if axis == self._time else "" for axis in kept]
        for key in ("index type", "index values"):
            if times := self._header.get(f"axis {self._time} {key}"):
                header[f"axis {kept.index(self._time)} {key}"] = " ".join(
                    times.split()[: self.shape[0]]
                )
        volume = volume.reshape(*volume.shape, *[1] * (len(kept) - 3))
        write_nrrd(path, np.moveaxis(volume, 0, kept.index(self._time)), header, segments)

    def _read_header(self, file: BinaryIO) -> dict[str, Any]:
        return self._nrrd.read_header(nrrd_data.read_header_lines(file))

    def _stored_type(self) -> np.dtype:
        """Returns the type of the values, by having pynrrd read one: it has no public table."""
        header = {"type": self._header["type"], "dimension": 1, "sizes": np.array([1])}
        return self._nrrd.read_data(header | {"encoding": "ascii"}, io.BytesIO(b"0")).dtype

    def _read_geometry(self) -> None:
        header = self._header
        if "space directions" not in header:
            own_units = [header.get("units", [""] * 16)[axis] for axis in self._spatial]
            sizes = np.abs(header["spacings"][self._spatial]) if "spacings" in header else []
            self._set_sizes(np.multiply(sizes, self._unify(own_units)[: len(sizes)]))
            return
        directions = np.array([header["space directions"][axis] for axis in self._spatial])
        own_units = header.get("space units") or [header.get("units", [""] * 16)[self._spatial[0]]]
        factors = np.resize(self._unify(own_units), directions.shape[1])
        directions = directions * factors
        self._set_sizes(np.linalg.norm(directions, axis=1))
        if directions.shape != (3, 3):
            return
        affine = np.eye(4)
        affine[:3, :3], affine[:3, 3] = directions.T, header.get("space origin", 0) * factors
        signs = _SIGNS.get(header.get("space", "").lower(), _SIGNS["lps"])  # As ITK assumes.
        self.stated_affine = np.diag([*signs, 1]) @ affine
        if not np.array_equal(affine, np.eye(4)):
            self.unit = self.unit or "mm"
            self.affine = units.convert_affine(self.stated_affine, self.unit, "mm")

    def _unify(self, own_units: Sequence[str]) -> list[float]:
        """Takes the first axis's unit as `unit`, and returns each axis's factor to it."""
        self.unit = units.normalise(own_units[0])
        return [units.convert([1], unit, self.unit)[0] for unit in own_units]

    def _set_sizes(self, sizes: np.ndarray) -> None:
        self.spacing = valid_spacing(sizes)
        if self._time is not None:
            self.pixel_size = valid_spacing(sizes[:2], 2)

    def _decode(self) -> Iterator[np.ndarray]:
        with self.path.open("rb") as file:
            header = self._read_header(file)
            values = nrrd_data.read_values(file, header, self._stored_type(), self.path)
        values = np.moveaxis(values, self._order, range(len(self._order)))
        values = values.reshape(self.full_depth, *self.shape[1:3], -1)
        if self.segments:
            values = slicer.flatten(values, self._stored_segments, self.dtype, self.path)
        yield from values


def write_nrrd(
    path: Path, volume: np.ndarray, header: Mapping[str, Any], segments: Sequence[Segment]
) -> None:
    """Writes ids as a segmentation that Slicer can open.

    Args:
        path: The file to write.
        volume: The ids, with the axes x, y and z, unless the header gives other "kinds".
        header: The fields of the geometry, as pynrrd takes them.
        segments: The names and colours of the ids.
    """
    if path.suffix.lower() != ".nrrd":
        raise InputError(f"{path.name} is written as NRRD. End its name with .nrrd.")
    nrrd, written = optional_import("nrrd", f"Writing {path}", "pynrrd"), io.BytesIO()
    header = {"kinds": ["domain"] * volume.ndim, **header}
    nrrd.write(written, volume, header, compression_level=3)
    fields, _, values = written.getvalue().partition(b"\n\n")
    # The names go in afterwards, because pynrrd writes only ASCII.
    grid = [n for n, kind in zip(volume.shape, header["kinds"], strict=True) if kind == "domain"]
    names = slicer.format_header_lines(segments, (*grid, 1)[:3])
    names = b"" if volume.dtype.kind == "f" else names
    path.write_bytes(fields + b"\n" + names + b"\n" + values)


def _find_spatial_axes(header: Mapping[str, Any]) -> list[int]:
    """Returns up to three stored axes that run through space. The others are channels."""
    axes = list(range(header["dimension"]))
    if "space directions" in header:
        directions = header["space directions"]
        axes = [a for a in axes if directions[a] is not None and np.isfinite(directions[a]).all()]
    elif "kinds" in header:
        axes = [axis for axis in axes if header["kinds"][axis].lower() in _SPATIAL_KINDS]
    return axes[:3]


def _find_film_axis(header: Mapping[str, Any], spatial: Sequence[int]) -> int | None:
    """Returns the stored axis of time, if the file is a single slice over time."""
    sizes, blank = header["sizes"], [""] * header["dimension"]
    if len(spatial) < 2 or any(sizes[axis] > 1 for axis in spatial[2:]):
        return None
    for axis in range(header["dimension"]):
        words = [*header.get("kinds", blank)[axis:][:1], *header.get("labels", blank)[axis:][:1]]
        is_time = "time" in map(str.lower, words) or f"axis {axis} index type" in header
        if is_time and axis not in spatial and sizes[axis] > 1:
            return axis
    return None
