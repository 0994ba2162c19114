"""NumPy's .npy files."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from blr_keras.data.formats.source import Source
from blr_keras.errors import damaged


class NpySource(Source):
    """Read piece by piece: a memory map of a large file would exceed `ulimit -v`."""

    endings = (".npy",)
    suffix = ".npy"

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            if np.lib.format.read_magic(file) == (1, 0):
                shape, fortran_order, self._stored = np.lib.format.read_array_header_1_0(file)
            else:
                shape, fortran_order, self._stored = np.lib.format.read_array_header_2_0(file)
            self._offset = file.tell()
        super().__init__(path, shape, self._stored)
        self._streams = not fortran_order
        if path.stat().st_size < self._offset + math.prod(shape) * self._stored.itemsize:
            raise damaged(path, "it is shorter than its header says")

    def _decode(self) -> Iterator[np.ndarray]:
        depth, height, width, channels = self.shape
        with self.path.open("rb") as file:
            file.seek(self._offset)
            if self._streams:
                for _ in range(depth):
                    yield np.fromfile(file, self._stored, height * width * channels)
                return
            volume = np.empty(self.shape, self.dtype, order="F")
            for channel, column in np.ndindex(channels, width):
                plane = np.fromfile(file, self._stored, height * self.full_depth)
                volume[:, :, column, channel] = plane.reshape(height, -1).T[:depth]
        yield from volume
