"""MRC volumes from electron microscopy, through mrcfile."""

import contextlib
import dataclasses
import gzip
import itertools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data.formats.axes import Layout
from blr_keras.data.formats.source import ReadOptions
from blr_keras.data.formats.writing import Output, Writable
from blr_keras.data.geometry import valid_spacing
from blr_keras.errors import InputError, damaged, import_format

_GEOMETRY_FIELDS = ("nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "cellb", "origin")
_IMOD_STAMP, _IMOD_FIELDS = 1146047817, slice(40, 48)
_HEADER_BYTES, _STAMP_AT = 1024, 212
_MODE_FIELD, _EXTENDED_SIZE_FIELD = slice(12, 16), slice(92, 96)
_MOST_PACKED_EXTENDED_BYTES = 2**26  # Microscopes write about a kilobyte for each slice.


class MrcSource(Writable):
    """The axes are z, y and x, in whatever order the file stores them."""

    written_extensions = (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali")
    extensions = (*written_extensions, ".mrc.gz", ".map.gz")
    format_name = "MRC"
    library = "mrcfile"
    holds_time = holds_directions = False
    largest_id = 2**24  # It has no integers beyond 16 bits, only float32.

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._mrcfile = import_format("mrcfile", path)
        self.streams = path.suffix.lower() != ".gz"
        self.suffix = path.suffix.lower() if self.streams else ".mrc"
        _check_extended_header(path, is_packed=not self.streams)
        with self._open(path, self._mrcfile.open, header_only=True) as file:
            self._header = header = file.header.copy()
            with np.errstate(divide="ignore", invalid="ignore"):
                sizes = file.voxel_size
        stored = self._mrcfile.utils.data_shape_from_header(header)
        if len(stored) > 3:
            raise InputError(f"{path} is a stack of {stored[0]} volumes. Save one of them alone.")
        order = [int(header[name]) for name in ("maps", "mapr", "mapc")]
        axes = "".join("xyz"[n - 1] for n in order) if sorted(order) == [1, 2, 3] else "zyx"
        self._layout = Layout((1, *stored)[-3:], axes)
        dtype = self._mrcfile.utils.data_dtype_from_header(header)
        is_unsigned = dtype == np.int8 and _has_unsigned_bytes(header)
        spacing = valid_spacing(sizes.item()[::-1])
        starts = [int(header[f"n{name}start"]) for name in "zyx"]  # In the stored order.
        origin = header.origin.item()[::-1]
        if spacing and not any(origin):
            origin = tuple(np.multiply([starts[axes.index(name)] for name in "zyx"], spacing))
        geometry = dataclasses.replace(
            self._layout.geometry(dtype), spacing=spacing, unit="Å", origin=origin
        )
        super().__init__(path, self._layout.shape, np.uint8 if is_unsigned else dtype, geometry)

    @classmethod
    def write(cls, output: Output) -> None:
        own, mrcfile = output.input_as(cls), import_format("mrcfile", output.path)
        layout = output.layout(own._layout if own else None)
        unlisted = np.iinfo(output.dtype).max if output.has_ids else 2**16
        top = max((segment.id for segment in output.segments), default=unlisted)
        # Tools disagree on the sign of bytes, so those hold only ids below 128.
        dtype = np.dtype(
            "i1" if top < 2**7 else "i2" if top < 2**15 else "u2" if top < 2**16 else "f4"
        )
        with mrcfile.new(output.path, np.zeros((1, 1, 1), dtype)) as file:
            header = file.header.copy()
        header.nz, header.ny, header.nx = layout.stored
        header.maps, header.mapr, header.mapc = ({"x": 1, "y": 2}.get(a, 3) for a in layout.axes)
        header.mz, header.my, header.mx = layout.shape[:3]
        if output.source.geometry.unit:  # A size of 0 says that there is none.
            sizes = [size or 0 for size in output.sizes("Å")]
            header.cella = tuple(np.multiply(sizes, layout.shape[:3])[::-1])
            header.origin = tuple(output.origin("Å")[::-1])
        for name in _GEOMETRY_FIELDS if own and not output.source.file_geometry else ():
            header[name] = own._header[name]  # type: ignore[union-attr]
        low, high = math.inf, -math.inf
        # mrcfile streams only through a memory map, which kills the process on a full disk.
        with output.path.open("wb") as file:
            file.seek(_HEADER_BYTES)
            for part in output.in_file_order(layout):
                file.write(part.astype(dtype).tobytes())
                low, high = min(low, part.min()), max(high, part.max())
            header.dmin, header.dmax, header.dmean, header.rms = low, high, float(low) - 1, -1
            file.seek(0)
            file.write(header.tobytes())

    def _open(self, path: Path, opener: Any, **options: bool) -> Any:
        # Older microscopes leave out parts of the header that the strict mode insists on.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return opener(path, permissive=True, **options)

    def _decode(self, start: int) -> Iterator[np.ndarray]:
        with contextlib.ExitStack() as files:
            if self.streams:
                values = files.enter_context(self._open(self.path, self._mrcfile.mmap)).data
            else:
                values = self._unpack()
            if values is None:
                raise damaged(self.path, "it is shorter than its header says")
            frames = self._layout.frames(values.reshape(self._layout.stored))
            for frame in itertools.islice(frames, start, None):
                yield frame.astype(self.dtype)

    def _unpack(self) -> np.ndarray | None:
        """Returns the values of a gzip file, or None if it is short. mrcfile would unpack more."""
        stored = self._mrcfile.utils.data_dtype_from_header(self._header)
        size = math.prod(self._layout.stored) * stored.itemsize
        self.require_memory(size)
        with gzip.open(self.path) as file:
            file.seek(_HEADER_BYTES + int(self._header.nsymbt))
            unpacked = file.read(size + 1)  # One more reaches the checksum.
        return np.frombuffer(unpacked[:size], stored) if len(unpacked) >= size else None


def _check_extended_header(path: Path, is_packed: bool) -> None:
    """Refuses an extended header that cannot be real, before mrcfile allocates room for it."""
    with gzip.open(path) if is_packed else path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES:
        raise damaged(path, "it is shorter than an MRC header")
    is_big = header[_STAMP_AT] == 0x11
    if any(header[_MODE_FIELD]):  # The mode is a small number, and more reliable than the stamp.
        is_big = not header[_MODE_FIELD][0]
    size = int.from_bytes(header[_EXTENDED_SIZE_FIELD], "big" if is_big else "little")
    if size > (_MOST_PACKED_EXTENDED_BYTES if is_packed else path.stat().st_size - _HEADER_BYTES):
        raise damaged(path, f"it declares an extended header of {size} bytes")


def _has_unsigned_bytes(header: Any) -> bool:
    """Whether IMOD wrote the file without its flag for signed bytes."""
    stamp, flags = np.frombuffer(header.extra2.tobytes()[_IMOD_FIELDS], header.mode.dtype)
    return bool(stamp == _IMOD_STAMP and not flags & 1)
