"""A float32 volume that moves to a temporary file when it grows large."""

import math
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator

import numpy as np

_IN_MEMORY_BYTES = 8 * 2**20


class Spool:
    """Equal frames, written once and then read by slices of the first axis."""

    def __init__(self, frames: Iterable[np.ndarray]) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._reading = threading.Lock()  # tf.data draws examples on a thread of its own.
        self.shape: tuple[int, ...] = (0,)
        for frame in frames:
            self._file.write(np.asarray(frame, np.float32).tobytes())
            self.shape = (len(self) + 1, *frame.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, part: slice) -> np.ndarray:
        start, stop, _ = part.indices(len(self))
        frames = np.empty((stop - start, *self.shape[1:]), np.float32)
        with self._reading:
            self._file.seek(start * math.prod(self.shape[1:]) * frames.itemsize)
            self._file.readinto(frames.data.cast("B"))
        return frames

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[index : index + 1][0] for index in range(len(self)))
