"""Post-stack SEG-Y cubes, through segyio."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from blr_keras.data.formats.source import ReadOptions
from blr_keras.data.formats.writing import Output, Writable
from blr_keras.data.geometry import Geometry
from blr_keras.errors import InputError, optional_import

_TEXT_HEADER, _BINARY_HEADER, _TRACE_HEADER = 3200, 400, 240
_FORMAT_FIELD = slice(3224, 3226)
_WRITTEN_FORMATS = {"f4": 5, "i2": 3, "i4": 2}  # The two that every SEG-Y reader knows.
_UNSUPPORTED_FORMATS = {4: "fixed-point", 7: "24-bit", 15: "unsigned 24-bit"}
_REVISION_FIELD, _EXTENSIONS_FIELD = slice(3500, 3502), slice(3506, 3510)
_MAX_CELLS_PER_TRACE = 20
# The bytes of the binary header and of a trace header that hold numbers. The rest may hold text.
_NUMERIC_FIELDS = (slice(3200, 3260), slice(3268, 3300), slice(3500, 3504))
_NUMERIC_TRACE_BYTES = 232


class SegySource(Writable):
    """The axes are inline, crossline and sample. Missing traces read as zeros.

    Attributes:
        coordinates: Along each axis, the line numbers or the samples' times.
    """

    extensions = written_extensions = (".sgy", ".segy")
    format_name = "SEG-Y"
    needs_own_input = True
    largest_id = 2**31 - 1

    def __init__(self, path: Path, options: ReadOptions) -> None:
        segy_bytes = options.segy_bytes
        self._segyio = optional_import("segyio", f"Reading {path}")
        fields = {int(field) for field in self._segyio.TraceField.enums()}
        if len(segy_bytes) != 2 or not fields.issuperset(segy_bytes):
            raise InputError(
                "--segy_bytes takes the first bytes of two trace header fields, such as 189,193 "
                f"or 9,21, not {','.join(map(str, segy_bytes))}."
            )
        with path.open("rb") as raw:
            headers = raw.read(_TEXT_HEADER + _BINARY_HEADER)
        is_little = headers[_FORMAT_FIELD][:1] > b"\0"
        self._endian: Literal["big", "little"] = "little" if is_little else "big"
        _check_supported(headers, self._endian, path)
        with self._open(path) as file:
            numbers = [file.attributes(byte)[:].astype(np.int64) for byte in segy_bytes]
            lines = [_span_lines(each) for each in numbers]
            inlines, crosslines = (
                (each - line.start) // line.step for each, line in zip(numbers, lines, strict=True)
            )
            grid = len(lines[0]), len(lines[1])
            geometry = Geometry(("inline", "crossline", "sample"))
            super().__init__(path, (*grid, len(file.samples)), file.dtype, geometry)
            self.coordinates: list[Sequence[float]] = [*lines, list(file.samples)]
            self._first_trace = _TEXT_HEADER * (1 + file.ext_headers) + _BINARY_HEADER
        self.suffix = path.suffix.lower()
        self.notes = [
            f"inlines {lines[0][0]} to {lines[0][-1]}, crosslines {lines[1][0]} to {lines[1][-1]}"
        ]

        count = len(inlines)
        cause = f"they scatter {count} traces over {grid[0]}x{grid[1]} positions"
        if grid[0] * grid[1] <= _MAX_CELLS_PER_TRACE * count:
            self._traces = np.full(grid, -1)
            self._traces[inlines, crosslines] = np.arange(count)
            placed = np.count_nonzero(self._traces >= 0)
            if placed == count:
                self.reversed_axes = _find_reversed_axes(self._traces)
                return
            cause = f"its {count} traces share {placed} position(s)"
        raise InputError(
            f"Trace header bytes {segy_bytes[0]} and {segy_bytes[1]} of {path} do not hold inline "
            f"and crossline numbers: {cause}. Name the right bytes with --segy_bytes (9,21 and "
            "5,21 are common; the file's text header often says). Gathers must be stacked first."
        )

    @property
    def has_trace(self) -> np.ndarray:
        """By inline and crossline, whether the file has a trace there."""
        return self._traces >= 0

    @classmethod
    def write(cls, output: Output) -> None:
        own = output.input_as(cls)
        assert own is not None
        own._write_like(output)

    def _write_like(self, output: Output) -> None:
        """Writes the input's traces anew, with their headers' numbers and none of their text."""
        path, frames, dtype = output.path, output.frames, output.dtype
        kind = "f4" if dtype.kind == "f" else "i2" if dtype.itemsize == 1 else "i4"
        stored = np.dtype(kind).newbyteorder(self._endian)
        old_size, new_size = (
            _TRACE_HEADER + self.shape[2] * sample.itemsize for sample in (self.dtype, stored)
        )
        traces = self._traces[: self.shape[0]]
        places = np.searchsorted(np.sort(traces[traces >= 0]), traces)
        with self.path.open("rb") as old, path.open("wb") as new:
            lines = "C 1 inline numbers at byte {}, crossline numbers at byte {}"
            text = lines.format(*self.options.segy_bytes).ljust(_TEXT_HEADER)
            headers = bytearray(text.encode("cp037") + bytes(_BINARY_HEADER))  # EBCDIC.
            stated = old.read(len(headers))
            for field in _NUMERIC_FIELDS:
                headers[field] = stated[field]
            kept = max(_NUMERIC_TRACE_BYTES, max(self.options.segy_bytes) + 3)
            headers[_FORMAT_FIELD] = _WRITTEN_FORMATS[kind].to_bytes(2, self._endian)
            new.write(headers)
            for inline, frame in enumerate(frames):
                for crossline in np.flatnonzero(traces[inline] >= 0):
                    old.seek(self._first_trace + traces[inline, crossline] * old_size)
                    new.seek(len(headers) + places[inline, crossline] * new_size)
                    header = old.read(kept).ljust(_TRACE_HEADER, b"\0")
                    new.write(header + frame[crossline].astype(stored).tobytes())

    def _open(self, path: Path) -> Any:
        return self._segyio.open(str(path), ignore_geometry=True, endian=self._endian)

    def _decode(self, start: int) -> Iterator[np.ndarray]:
        with self._open(self.path) as file:
            for traces in self._traces[start:]:
                frame = np.zeros(self.shape[1:3], self.dtype)
                for crossline in np.flatnonzero(traces >= 0):
                    frame[crossline] = file.trace[int(traces[crossline])]
                yield frame


def _span_lines(line_numbers: np.ndarray) -> range:
    """Returns a regular axis that has all the lines, so that a wholly missing one leaves a gap."""
    first, last = int(line_numbers.min()), int(line_numbers.max())
    return range(first, last + 1, max(1, int(np.gcd.reduce(line_numbers - first))))


def _find_reversed_axes(traces: np.ndarray) -> tuple[int, ...]:
    """Returns the axes along which the line numbers do not rise through the file.

    Args:
        traces: By inline and crossline, the number of the trace in the file, or -1 for none.
    """
    numbers = np.where(traces >= 0, traces, np.nan)
    return tuple(axis for axis in (0, 1) if (np.diff(numbers, axis=axis) < 0).any())


def _check_supported(headers: bytes, endian: Literal["big", "little"], path: Path) -> None:
    """Refuses the kinds of SEG-Y that segyio would misread, or wrongly call damaged."""
    if samples := _UNSUPPORTED_FORMATS.get(int.from_bytes(headers[_FORMAT_FIELD], endian)):
        raise InputError(
            f"{path} has {samples} samples, which segyio does not decode. Export it with "
            "floating-point samples, or with integers of 8, 16 or 32 bits."
        )
    if 2 in headers[_REVISION_FIELD] and any(headers[_EXTENSIONS_FIELD]):
        raise InputError(
            f"{path} has the trace header extensions of SEG-Y revision 2, which segyio does not "
            "read. Export it as revision 1, or without extensions."
        )
