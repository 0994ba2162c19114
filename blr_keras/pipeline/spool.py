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
        self._reading = threading.Lock()  # tf.data draws examples on a thread of its own.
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
        frames = np.empty((stop - start, *self.shape[1:]), self._dtype)
        with self._reading:
            self._file.seek(start * math.prod(self.shape[1:]) * frames.itemsize)
            self._file.readinto(frames.data.cast("B"))
        return frames

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[index : index + 1][0] for index in range(len(self)))

    def __reversed__(self) -> Iterator[np.ndarray]:
        return (self[index : index + 1][0] for index in reversed(range(len(self))))
