"""Images and soft labels of which a patch reads only its own box, wherever they are kept.

Soft labels give, for each voxel, the fraction that each class covers. That keeps boundaries finer
than the working grid, and thin scribbles. Where they sum to 0, nothing is known.
"""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

import numpy as np

Box = tuple[slice, ...]  # Slices, rows and columns.


class Array(Protocol):
    """`(slices, height, width, channels)`. A NumPy array and a `DiskCache` are such arrays too."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, box: Box, /) -> np.ndarray: ...


def read_slice(array: Array, index: int) -> np.ndarray:
    """Returns one whole slice."""
    return array[index : index + 1, :, :][0]


@dataclasses.dataclass(frozen=True)
class SomeSlices:
    """An array of which some slices are given by index, and the others are those of `rest`."""

    slices: Mapping[int, np.ndarray]
    rest: Array

    @classmethod
    def among_zeros(cls, slices: Mapping[int, np.ndarray], depth: int) -> "SomeSlices":
        """Returns `depth` slices, of which those that are not given hold zeros."""
        return cls(
            slices, np.broadcast_to(np.float32(0), (depth, *next(iter(slices.values())).shape))
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rest.shape

    def __getitem__(self, box: Box) -> np.ndarray:
        indices, plane = range(self.shape[0])[box[0]], box[1:]
        if all(index in self.slices for index in indices):
            return np.stack([self.slices[index][plane] for index in indices])
        values = np.array(self.rest[box])
        for place, index in enumerate(indices):
            if index in self.slices:
                values[place] = self.slices[index][plane]
        return values


@dataclasses.dataclass(frozen=True)
class OneHot:
    """The soft labels of an array of class indices, which has no axis of channels."""

    classes: Array
    count: int

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.classes.shape, self.count

    def __getitem__(self, box: Box) -> np.ndarray:
        return self.classes[box][..., None] == np.arange(self.count)


@dataclasses.dataclass(frozen=True)
class OnDisk:
    """An array in a `.npy` file. It is opened for each read, so a set of them takes no memory."""

    path: Path
    shape: tuple[int, ...]

    @classmethod
    def write(cls, path: Path, array: np.ndarray) -> "OnDisk":
        np.save(path, np.ascontiguousarray(array))
        return cls(path, array.shape)

    def __getitem__(self, box: Box) -> np.ndarray:
        return np.array(np.load(self.path, mmap_mode="r")[box])
