"""Reads and writes the slabs of a buffer, which may hold scaled values in fewer bits."""

import dataclasses
import math

from keras import ops

from blr_keras.backends import Tensor, backend
from blr_keras.ops import sizes
from blr_keras.ops.leapfrog import Stride
from blr_keras.ops.sizes import Size
from blr_keras.ops.slabs.grid import Grid


@dataclasses.dataclass(frozen=True)
class Storage:
    """Planes count at the level of a `stride`. Each is stored as `stride[0]` planes of level 0.

    Attributes:
        dtype, compute_dtype: The type of a buffer, and that of the slabs which are read from it.
        scale: The value of a stored 1, if that is not 1.
    """

    grid: Grid
    dtype: str
    compute_dtype: str
    scale: Tensor = None

    def read(self, buffer: Tensor, start: Size, count: Size, stride: Stride) -> Tensor:
        """Returns `(batch, count, *other_axes, channels)`."""
        batch, _, *rest = self.grid.shape_at(stride)
        part = self._take(buffer, _finest(start, stride), _finest(count, stride))
        return backend.reshape(
            part if self.scale is None else part * self.scale, [batch, count, *rest]
        )

    def write(self, buffer: Tensor, start: Size, part: Tensor, stride: Stride) -> Tensor:
        stored = ops.cast(self._in_stored_units(part, stride), self.dtype)
        return backend.put(buffer, _finest(start, stride), stored)

    def add(self, buffer: Tensor, start: Size, part: Tensor, stride: Stride) -> Tensor:
        return self._add(buffer, _finest(start, stride), self._in_stored_units(part, stride))

    def add_slab(self, buffer: Tensor, other: Tensor, index: Size, sign: int = 1) -> Tensor:
        """Adds one slab of another buffer with the same scale, or subtracts it."""
        start, count = self.grid.slab(index, self.grid.finest)
        part = self._take(other, start, count)
        return self._add(buffer, start, part if sign > 0 else -part)

    def _take(self, buffer: Tensor, start: Size, count: Size) -> Tensor:
        return ops.cast(backend.take(buffer, start, count), self.compute_dtype)

    def _add(self, buffer: Tensor, start: Size, part: Tensor) -> Tensor:
        if self.dtype == self.compute_dtype:
            return backend.add(buffer, start, part)
        total = self._take(buffer, start, sizes.of_axis(part, 1)) + part
        return backend.put(buffer, start, ops.cast(total, self.dtype))

    def _in_stored_units(self, part: Tensor, stride: Stride) -> Tensor:
        batch, _, *rest = self.grid.shape
        planes = _finest(sizes.for_reshaping(part)[1], stride)
        part = ops.cast(backend.reshape(part, [batch, planes, math.prod(rest)]), self.compute_dtype)
        return part if self.scale is None else part * (1 / self.scale)


def _finest(planes: Size, stride: Stride) -> Size:
    return planes if stride[0] == 1 else planes * stride[0]
