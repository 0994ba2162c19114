"""MRC volumes from electron microscopy, through mrcfile."""

import contextlib
import gzip
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data.formats.axes import Layout
from blr_keras.data.formats.source import Segment, Source, valid_spacing
from blr_keras.errors import InputError, damaged, import_format

_KEPT_FIELDS = (
    *("mapc", "mapr", "maps", "nxstart", "nystart", "nzstart", "mx", "my", "mz"),
    *("cella", "cellb", "origin", "ispg"),
)
_IMOD_STAMP, _IMOD_FIELDS = 1146047817, slice(40, 48)
_HEADER_BYTES, _STAMP_AT = 1024, 212
_MODE_FIELD, _EXTENDED_SIZE_FIELD = slice(12, 16), slice(92, 96)
_MOST_PACKED_EXTENDED_BYTES = 2**26  # Microscopes write about a kilobyte for each slice.


class MrcSource(Source):
    """The axes are z, y and x, in whatever order the file stores them."""

    extensions = (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali", ".mrc.gz", ".map.gz")
    format_name = "MRC"
    axes = ("z", "y", "x")
    unit = "Å"

    def __init__(self, path: Path) -> None:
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
        super().__init__(path, self._layout.shape, np.uint8 if is_unsigned else dtype)
        self.spacing = valid_spacing([float(sizes.z), float(sizes.y), float(sizes.x)])

    @property
    def masks_extensions(self) -> tuple[str, ...]:
        return tuple(extension for extension in self.extensions if not extension.endswith(".gz"))

    def write_like(
        self, path: Path, frames: Iterable[np.ndarray], dtype: np.dtype, segments: Sequence[Segment]
    ) -> None:
        layout = self._layout.for_masks(self.shape[0])
        with create(path, layout.stored, dtype, segments) as file:
            for index, frame in enumerate(frames):
                file.data[layout.select(index, index + 1)] = layout.block(frame[None])
            for name in _KEPT_FIELDS:
                file.header[name] = self._header[name]

    def _open(self, path: Path, opener: Any, **options: bool) -> Any:
        # Older microscopes leave out parts of the header that the strict mode insists on.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return opener(path, permissive=True, **options)

    def _decode(self, start: int = 0) -> Iterator[np.ndarray]:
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

    _decode_from = _decode

    def _unpack(self) -> np.ndarray | None:
        """Returns the values of a gzip file, or None if it is short. mrcfile would unpack more."""
        stored = self._mrcfile.utils.data_dtype_from_header(self._header)
        size = math.prod(self._layout.stored) * stored.itemsize
        self.require_memory(size)
        with gzip.open(self.path) as file:
            file.seek(_HEADER_BYTES + int(self._header.nsymbt))
            unpacked = file.read(size + 1)  # One more reaches the checksum.
        return np.frombuffer(unpacked[:size], stored) if len(unpacked) >= size else None


@contextlib.contextmanager
def create(
    path: Path, shape: tuple[int, ...], dtype: np.dtype, segments: Sequence[Segment]
) -> Iterator[Any]:
    """Yields a new file to fill, and then states the range of its values.

    Args:
        path, shape: Those of the file.
        dtype: That of the values: floats, or ids.
        segments: Every id.
    """
    top, is_float = max((segment.id for segment in segments), default=0), dtype.kind == "f"
    # Tools disagree on the sign of bytes, so those hold only ids below 128.
    mode = 2 if is_float or top >= 2**16 else 0 if top < 2**7 else 1 if top < 2**15 else 6
    with import_format("mrcfile", path).new_mmap(path, shape, mode) as file:
        yield file
        if is_float:
            file.update_header_stats()
        else:
            file.header.dmin, file.header.dmax = 0, top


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
