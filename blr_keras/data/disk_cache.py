"""The one store of frames: in memory while it is small, then in a temporary file."""

import math
import os
import tempfile
import threading
import weakref
import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

UNPACKED_BYTES = 256 * 2**20  # Frames beyond this many bytes of one cache are packed.
_IN_MEMORY_BYTES = 8 * 2**20
_STEPS = 2**16 - 1


class _Place(NamedTuple):
    """Where a frame is in the file, and how it is packed.

    Attributes:
        compressed: Number of bytes that the frame takes, if zlib has compressed it.
        low, step: For a frame in 16 bits, the value of 0 and of one step, for each channel.
    """

    start: int
    compressed: int = 0
    low: np.ndarray | None = None
    step: np.ndarray | None = None


class DiskCache:
    """Frames of one shape, which are written once and then read in any order.

    Beyond `UNPACKED_BYTES`, masks are compressed, and float32 is rounded to 16 bits of each frame's
    range.

    Args:
        frames: The first frames. `extend` adds more.
        dtype: The type in which to store them. None keeps the frames' own.
        pack_all: Whether to pack from the first frame on.
    """

    def __init__(
        self,
        frames: Iterable[np.ndarray],
        dtype: DTypeLike | None = np.float32,
        pack_all: bool = False,
    ) -> None:
        self._dtype, self._pack_all = dtype, pack_all
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._reading = threading.Lock()  # Patches are drawn on other threads.
        self._places: list[_Place] = []
        self.shape: tuple[int, ...] = (0,)
        self.extend(frames)

    def extend(self, frames: Iterable[np.ndarray]) -> None:
        """Appends frames."""
        for frame in frames:
            frame = np.asarray(frame, self._dtype)
            self._places.append(self._write(frame))
            self._dtype = frame.dtype
            self.shape = (len(self) + 1, *frame.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, box: slice | tuple[slice, ...]) -> np.ndarray:
        """Reads some frames, or a box of frames, rows and columns. Steps are not supported."""
        frames, rows, *columns = box if isinstance(box, tuple) else (box, slice(None))
        places, own_rows = self._places[frames], range(self.shape[1])[rows]
        shape = np.broadcast_to(0, self.shape[1:])[rows, *columns].shape
        values = np.empty((len(places), *shape), self._dtype)
        for frame, place in zip(values, places, strict=True):
            frame[...] = self._read_rows(place, own_rows)[:, *columns]
            if place.step is not None:
                frame *= place.step
                frame += place.low
        return values

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[index : index + 1][0] for index in range(len(self)))

    def __reversed__(self) -> Iterator[np.ndarray]:
        return (self[index : index + 1][0] for index in reversed(range(len(self))))

    def __getstate__(self) -> tuple:
        """The viewer sends packed labels to its training process. They travel as they are."""
        with self._reading:
            self._file.seek(0)
            return self._dtype, self._pack_all, self._places, self.shape, self._file.read()

    def __setstate__(self, state: tuple) -> None:
        DiskCache.__init__(self, ())
        self._dtype, self._pack_all, self._places, self.shape, content = state
        self._file.write(content)

    def _write(self, frame: np.ndarray) -> _Place:
        start = self._file.seek(0, os.SEEK_END)
        packs = self._pack_all or len(self) * frame.nbytes > UNPACKED_BYTES
        if packs and frame.ndim == 2 and frame.dtype.kind in "biu":
            return _Place(start, self._file.write(zlib.compress(frame.tobytes(), 1)))
        if packs and frame.ndim == 3 and frame.dtype == np.float32:
            low, high = frame.min(0).min(0), frame.max(0).max(0)  # Twice, for long rows.
            step = np.where(high > low, (high - low) / _STEPS, 1)
            self._file.write(np.rint((frame - low) / step).astype(np.uint16).tobytes())
            return _Place(start, low=low, step=step)
        self._file.write(frame.tobytes())
        return _Place(start)

    def _read_rows(self, place: _Place, rows: range) -> np.ndarray:
        dtype = np.dtype(self._dtype if place.step is None else np.uint16)
        row_bytes = math.prod(self.shape[2:]) * dtype.itemsize
        start, stop = rows.start * row_bytes, rows.stop * row_bytes
        with self._reading:
            self._file.seek(place.start + (0 if place.compressed else start))
            stored = self._file.read(place.compressed or stop - start)
        if place.compressed:
            stored = zlib.decompress(stored)[start:stop]
        return np.frombuffer(stored, dtype).reshape(len(rows), *self.shape[2:])
