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
    """Equal frames, written once and then read by slices of the first axis.

    A `dtype` of None keeps the frames' own.
    """

    def __init__(self, frames: Iterable[np.ndarray], dtype: DTypeLike | None = np.float32) -> None:
        self._dtype = dtype
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._reading = threading.Lock()  # Examples are drawn on other threads.
        self.shape: tuple[int, ...] = (0,)
        for frame in frames:
            frame = np.asarray(frame, dtype)
            self._file.write(frame.tobytes())
            self._dtype = frame.dtype
            self.shape = (len(self) + 1, *frame.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, part: slice) -> np.ndarray:
        start, stop, _ = part.indices(len(self))
        return self._read(start * self.shape[1], (stop - start, *self.shape[1:]))

    def rows(self, index: int, start: int, stop: int) -> np.ndarray:
        """Some rows of one frame."""
        count = min(stop, self.shape[1]) - start
        return self._read(index * self.shape[1] + start, (count, *self.shape[2:]))

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[index : index + 1][0] for index in range(len(self)))

    def __reversed__(self) -> Iterator[np.ndarray]:
        return (self[index : index + 1][0] for index in reversed(range(len(self))))

    def _read(self, first_row: int, shape: tuple[int, ...]) -> np.ndarray:
        values = np.empty(shape, self._dtype)
        with self._reading:
            self._file.seek(first_row * math.prod(self.shape[2:]) * values.itemsize)
            self._file.readinto(values.data.cast("B"))
        return values
