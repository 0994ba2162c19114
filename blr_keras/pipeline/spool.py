"""A volume that moves to a temporary file when it grows large."""

import math
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import DTypeLike

_IN_MEMORY_BYTES = 8 * 2**20


class Spool:
    """Equal frames, which are written once and then read in any order.

    A `dtype` of None keeps the frames' own.
    """

    def __init__(self, frames: Iterable[np.ndarray], dtype: DTypeLike | None = np.float32) -> None:
        self._dtype = dtype
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._reading = threading.Lock()  # Patches are drawn on other threads.
        self.shape: tuple[int, ...] = (0,)
        for frame in frames:
            frame = np.asarray(frame, dtype)
            self._file.write(frame.tobytes())
            self._dtype = frame.dtype
            self.shape = (len(self) + 1, *frame.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, box: slice | tuple[slice, ...]) -> np.ndarray:
        """Reads some frames, or a box of frames, rows and columns. Steps are not supported."""
        frames, rows, *columns = box if isinstance(box, tuple) else (box, slice(None))
        start, stop, _ = frames.indices(len(self))
        top, bottom, _ = rows.indices(self.shape[1])
        values = np.empty((stop - start, bottom - top, *self.shape[2:]), self._dtype)
        row_bytes = math.prod(self.shape[2:]) * values.itemsize
        with self._reading:
            for index, frame in enumerate(values, start):
                self._file.seek((index * self.shape[1] + top) * row_bytes)
                self._file.readinto(frame.data.cast("B"))
        return values[:, :, *columns]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[index : index + 1][0] for index in range(len(self)))

    def __reversed__(self) -> Iterator[np.ndarray]:
        return (self[index : index + 1][0] for index in reversed(range(len(self))))
