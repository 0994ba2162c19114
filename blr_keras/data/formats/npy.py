"""NumPy's .npy files."""

import itertools
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from blr_keras.data.formats.axes import array_layout
from blr_keras.data.formats.source import ReadOptions
from blr_keras.data.formats.writing import Output, Writable
from blr_keras.errors import InputError, damaged


class NpySource(Writable):
    """Reads a volume piece by piece: a memory map of a large file would exceed `ulimit -v`."""

    extensions = written_extensions = (".npy",)
    format_name = "NumPy"
    suffix = ".npy"
    takes_axes = holds_channels = True
    holds_origin = holds_directions = False

    def __init__(self, path: Path, options: ReadOptions) -> None:
        with path.open("rb") as file:
            if np.lib.format.read_magic(file) == (1, 0):
                shape, self._is_fortran, self._stored = np.lib.format.read_array_header_1_0(file)
            else:
                shape, self._is_fortran, self._stored = np.lib.format.read_array_header_2_0(file)
            self._offset = file.tell()
        if self._stored.hasobject:
            raise InputError(
                f"{path} is a pickle of Python objects, such as Cellpose's _seg.npy, not an array. "
                "It is not loaded, since a pickle can run any code. Save the masks as PNG or TIFF "
                "(in Cellpose: --save_png or --save_tif), or save the array alone with numpy.save."
            )
        self._layout = array_layout(shape, None, options, path)
        super().__init__(
            path, self._layout.shape, self._stored, self._layout.geometry(self._stored)
        )
        self.times = self._layout.times
        self.streams = not self._is_fortran and self._layout.depth_axis == 0 and self.times == 1
        if path.stat().st_size < self._offset + math.prod(shape) * self._stored.itemsize:
            raise damaged(path, "it is shorter than its header says")

    @classmethod
    def write(cls, output: Output) -> None:
        """Keeps the input's own order of axes, since the file cannot name them."""
        own, source = output.input_as(cls), output.source
        frames, shape = output.frames, (*source.masks_shape, *output.channels)
        if own and not output.channels:
            layout = output.layout(own._layout)
            if layout.axes not in ("yx", "zyx", "tyx", "zyxc", "tyxc", "zcyx", "tcyx"):
                frames, shape = output.in_file_order(layout), layout.stored
        write_npy(output.path, frames, shape, output.dtype)

    def _decode(self, start: int) -> Iterator[np.ndarray]:
        layout = self._layout
        if self.times > 1:  # The volume of one time may lie anywhere in the file.
            volume = np.load(self.path, "r")[layout.select(start, self.shape[0], self.time)]
            yield from layout.frames(np.array(volume))
            return
        with self.path.open("rb") as file:
            file.seek(self._offset)
            if self.streams:
                file.seek(start * math.prod(layout.stored[1:]) * self._stored.itemsize, os.SEEK_CUR)
                for _ in range(start, self.shape[0]):
                    values = np.fromfile(file, self._stored, math.prod(layout.stored[1:]))
                    yield from layout.frames(values.reshape(1, *layout.stored[1:]))
                return
            # Only the frames in use are held. A Fortran-ordered array is stored transposed.
            order = -1 if self._is_fortran else 1
            shape, kept = layout.stored[::order], layout.select(0, self.shape[0])[::order]
            held = np.empty(np.broadcast_to(0, shape)[kept].shape, self.dtype)
            for index in np.ndindex(shape[:-2]):
                plane = np.fromfile(file, self._stored, math.prod(shape[-2:]))
                if all(i < size for i, size in zip(index, held.shape, strict=False)):
                    held[index] = plane.reshape(shape[-2:])[kept[-2:]]
        frames = layout.frames(held.T if self._is_fortran else held)
        yield from itertools.islice(frames, start, None)


def write_npy(
    path: Path, parts: Iterable[np.ndarray], shape: Sequence[int], dtype: np.dtype
) -> None:
    """Writes an array of `shape` as a .npy file, from its consecutive parts."""
    with path.open("wb") as file:
        header = {"descr": dtype.str, "fortran_order": False, "shape": tuple(shape)}
        np.lib.format.write_array_header_1_0(file, header)
        for part in parts:
            file.write(np.asarray(part, dtype).tobytes())
