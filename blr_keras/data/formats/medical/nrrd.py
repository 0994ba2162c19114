"""NRRD volumes and Slicer's segmentations, through pynrrd."""

import contextlib
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from blr_keras.data import units
from blr_keras.data.formats.medical import nrrd_data, slicer
from blr_keras.data.formats.source import ReadOptions
from blr_keras.data.formats.writing import Output, Writable
from blr_keras.data.geometry import RAS_LPS, Geometry, valid_spacing
from blr_keras.errors import optional_import

_SPATIAL_KINDS = ("domain", "space", "???", "none")
# By the name of a space: the matrix that turns it into right, anterior, superior.
_TO_RAS = {
    **dict.fromkeys(("left-anterior-superior", "las"), np.diag([-1, 1, 1, 1])),
    **dict.fromkeys(("right-anterior-superior", "ras"), np.eye(4)),
}


class NrrdSource(Writable):
    """The axes are x, y and z, as in NIfTI. A segmentation's layers become one volume of ids.

    A single slice over time, such as a sequence from Slicer, has the axes t, x and y.
    """

    extensions = (".nrrd", ".nhdr")
    written_extensions = (".seg.nrrd", ".nrrd")
    format_name = "NRRD"
    suffix = ".nrrd"
    streams = holds_time = False

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._nrrd = optional_import("nrrd", f"Reading {path}", "pynrrd")
        with path.open("rb") as file:
            self._header = header = self._read_header(file)
        sizes = [int(size) for size in header["sizes"]]
        self._spatial = _find_spatial_axes(header)
        self._time = _find_time_axis(header, self._spatial)
        # The stored axes that become the frames, rows and columns.
        self._order = self._spatial if self._time is None else [self._time, *self._spatial[:2]]
        grid = (*(sizes[axis] for axis in self._order), 1, 1)[:3]
        self._stored_segments = slicer.read_segments(header)
        self.segments = [each.segment for each in self._stored_segments]
        dtype, channels = self._stored_type(), math.prod(sizes) // max(1, math.prod(grid))
        self._stored_bytes = math.prod(sizes) * dtype.itemsize
        if self.segments:
            dtype, channels = np.min_scalar_type(max(each.id for each in self.segments)), 1
        super().__init__(path, (*grid, channels), dtype, self._read_geometry())
        self.has_colours = any("color" in kind.lower() for kind in header.get("kinds", ()))

    @property
    def files(self) -> tuple[Path, ...]:
        with self.path.open("rb") as file:
            header = self._read_header(file)
            field = header.get("data file", header.get("datafile"))
            return self.path, *(nrrd_data.list_data_files(file, field, self.path) or ())

    @property
    def held_bytes(self) -> int:
        return super().held_bytes + 3 * self._stored_bytes  # Unpacked, and pynrrd's copies.

    @classmethod
    def write(cls, output: Output) -> None:
        """Writes a segmentation for Slicer, with the names and colours of its segments."""
        own, source, volume = output.input_as(cls), output.source, output.volume()
        # ITK and Slicer ignore the unit of an NRRD file, so it gets the one that they show.
        unit = source.geometry.unit and ("mm" if source.is_in_millimetres else source.geometry.unit)
        place, grid = output.place(unit), volume.shape
        header: dict[str, Any] = {"space": "left-posterior-superior"}
        count, more = 3, []
        if own and own._time is not None:
            volume, grid, more = volume[:, :, None], (*grid[:2], 1), [np.full(3, np.nan)]
            times = " ".join(f"{time:.12g}" for time in own.frame_times()[: source.shape[0]])
            header |= {"labels": ["", "", "", "time"], "axis 3 index type": "numeric"}
            header["axis 3 index values"] = times
        elif own and len(own._spatial) == 2 and not output.path.name.lower().endswith(".seg.nrrd"):
            volume, count, header = volume[:, :, 0], 2, {"space dimension": 2}
        header["kinds"] = ["domain"] * count + ["list"] * len(more)
        header["space directions"] = [*place[:count, :count].T, *more]
        header["space origin"] = place[:count, 3]
        if unit:
            header["space units"] = [units.in_ascii(unit)] * count
        nrrd, written = optional_import("nrrd", f"Writing {output.path}", "pynrrd"), io.BytesIO()
        nrrd.write(written, volume, header, compression_level=3)
        fields, _, values = written.getvalue().partition(b"\n\n")
        # The names go in afterwards, because pynrrd writes only ASCII.
        names = slicer.format_header_lines(output.segments, grid) if output.has_ids else b""
        output.path.write_bytes(fields + b"\n" + names + b"\n" + values)

    def frame_times(self) -> Sequence[float]:
        with contextlib.suppress(KeyError, ValueError):  # They may be missing, or be words.
            return [float(each) for each in self._header[f"axis {self._time} index values"].split()]
        return range(self.full_depth)

    def _read_header(self, file: BinaryIO) -> dict[str, Any]:
        return self._nrrd.read_header(nrrd_data.read_header_lines(file))

    def _stored_type(self) -> np.dtype:
        """Returns the type of the values, by having pynrrd read one: it has no public table."""
        header = {"type": self._header["type"], "dimension": 1, "sizes": np.array([1])}
        return self._nrrd.read_data(header | {"encoding": "ascii"}, io.BytesIO(b"0")).dtype

    def _read_geometry(self) -> Geometry:
        header, spatial, count = self._header, self._spatial, len(self._spatial)
        own_units = [header.get("units", [""] * 16)[axis] for axis in spatial]
        stated = np.eye(4)
        if is_placed := "space directions" in header:
            own_units = header.get("space units") or own_units[:1]
            steps = np.array([header["space directions"][axis] for axis in spatial]).T[:3]
            stated[: len(steps), :count] = steps
            stated[: len(steps), 3] = header.get("space origin", np.zeros(3))[: len(steps)]
        elif "spacings" in header:
            stated[:count, :count] = np.diag(np.abs(header["spacings"][spatial]))
        unit = units.normalise(own_units[0])
        stated[:3] *= np.resize([units.convert([1], each, unit) for each in own_units], (3, 1))
        stated = _TO_RAS.get(header.get("space", "").lower(), RAS_LPS) @ stated  # As ITK assumes.
        has_sizes = is_placed or "spacings" in header
        sizes = np.linalg.norm(stated[:3, :count], axis=0) if has_sizes else []
        if self._time is None and count == 3:
            unplaced = Geometry(("x", "y", "z"), valid_spacing(sizes), unit=unit)
            return Geometry.from_affine(stated, sizes, unit) if is_placed else unplaced
        if np.isfinite(stated).all():
            columns = [0, 1, 2, 3] if self._time is None else [2, 0, 1, 3]
            self.other_affines = [units.convert_affine(stated, unit, "mm")[:, columns]]
        if self._time is None:
            return Geometry(("x", "y", "z"), unit=unit)
        unit = unit or ("mm" if is_placed and not np.array_equal(abs(stated), np.eye(4)) else None)
        return Geometry(("t", "x", "y"), None, valid_spacing(sizes[:2], 2), unit)

    def _decode(self, start: int) -> Iterator[np.ndarray]:
        with self.path.open("rb") as file:
            header = self._read_header(file)
            values = nrrd_data.read_values(file, header, self._stored_type(), self.path)
        values = np.moveaxis(values, self._order, range(len(self._order)))
        values = values.reshape(self.full_depth, *self.shape[1:3], -1)
        if self.segments:
            values = slicer.flatten(values, self._stored_segments, self.dtype, self.path)
        yield from values[start:]


def _find_spatial_axes(header: Mapping[str, Any]) -> list[int]:
    """Returns up to three stored axes that run through space. The others are channels."""
    axes = list(range(header["dimension"]))
    if "space directions" in header:
        directions = header["space directions"]
        axes = [a for a in axes if directions[a] is not None and np.isfinite(directions[a]).all()]
    elif "kinds" in header:
        axes = [axis for axis in axes if header["kinds"][axis].lower() in _SPATIAL_KINDS]
    return axes[:3]


def _find_time_axis(header: Mapping[str, Any], spatial: Sequence[int]) -> int | None:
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
