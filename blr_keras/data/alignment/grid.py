"""How one volume's voxels map to the grid of another."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from blr_keras.data.formats.source import Source

AS_STORED, REVERSED = (0, 1, 2), (2, 1, 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Alignment:
    """How a volume lies on a grid.

    Attributes:
        order: For each axis of the grid, the volume's axis along it.
        indices: For each axis of the grid, the volume's index at each position, or -1 for none.
            None means that the positions are the indices.
        known: Which positions along the grid's first two axes the volume covers. The others are
            unlabelled. None means all of them.
        note: What was done, in words.
        outside: The value of positions beyond the volume's ends: 0, or -1 for unlabelled.
    """

    order: tuple[int, ...] = AS_STORED
    indices: Sequence[np.ndarray] | None = None
    known: np.ndarray | None = None
    note: str = ""
    outside: int = 0

    @property
    def is_identity(self) -> bool:
        """Whether the volume already lies on the grid."""
        return self.order == AS_STORED and self.indices is None

    def shape(self, volume: Source) -> tuple[int, ...]:
        """Returns the size that the volume has on the grid, before any frames are cut off."""
        if self.indices is not None:
            return tuple(map(len, self.indices))
        return tuple(grid_of(volume)[axis] for axis in self.order)

    def apply(self, values: np.ndarray, depth: int) -> np.ndarray:
        """Returns (D, H, W, C) values on the first `depth` frames of the grid. -1 is unlabelled."""
        values = values.transpose(*self.order, 3)
        if self.indices is None:
            return values[:depth]
        indices = [self.indices[0][:depth], *self.indices[1:]]
        values = values[np.ix_(*indices)]
        if self.known is not None or self.outside:
            signed = np.result_type(values.dtype, np.int8)  # A float for uint64, which loses ids.
            values = values.astype(np.int64 if values.dtype == np.uint64 else signed, copy=False)
        for axis, each in enumerate(indices):
            np.moveaxis(values, axis, 0)[each < 0] = self.outside
        if self.known is not None:
            values[~self.known[:depth]] = -1
        return values


def grid_of(source: Source) -> tuple[int, ...]:
    """Returns the size of a source before any frames are cut off."""
    return source.full_depth, *source.shape[1:3]
