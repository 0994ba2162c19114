"""Working on a large state a slab of its first spatial axis at a time.

Where a layer's hidden side is as large as the state, as at the finest level, its gradient needs two
more states of room. In four slabs it needs half of one, for about 3% of a step's time.
"""

import dataclasses
import itertools

import numpy as np
import tensorflow as tf

_COUNT = 4
_LEAST_BYTES = 64 * 2**20  # Below this, the larger graph costs more than the slabs save.
_LEAST_THICKNESS = 8  # In units of the margin, which is computed twice.


@dataclasses.dataclass(frozen=True)
class Slab:
    """The positions `own`, within the positions `span` that add a margin. None is everything."""

    own: range | None = None
    span: range | None = None

    def of(self, x: tf.Tensor) -> tf.Tensor:
        if self.span is None:
            return x
        part = slice(self.span.start, self.span.stop)
        return _rows(x)[part][None] if x.shape[0] == 1 else x[:, part]  # The first makes no copy.

    def without_margin(self, part: tf.Tensor) -> tf.Tensor:
        """Sets a slab's margin to zero."""
        if self.span is None:
            return part
        keep = np.isin(self.span, self.own or ()).reshape(-1, *[1] * (part.shape.rank - 2))
        return part * tf.constant(keep.astype(float), part.dtype)

    def add(self, x: tf.Tensor, part: tf.Tensor) -> tf.Tensor:
        """Adds to this slab of `x`, **in place**: `x` must come from `private_copy` or from here.

        `tf.tensor_scatter_nd_add` would copy every time on a CPU.
        """
        if self.span is None:
            return x + part
        batch, size = x.shape[:2]
        rows = [example * size + place for example in range(batch) for place in self.span]
        return tf.reshape(tf.raw_ops.InplaceAdd(x=_rows(x), i=rows, v=_rows(part)), x.shape)


def split(state: tf.Tensor, margin: int) -> list[Slab]:
    """One slab for the whole state, unless several will pay."""
    # Eager mode cannot update in place.
    if tf.executing_eagerly() or not state.shape.is_fully_defined():
        return [Slab()]
    size = state.shape[1]
    count = min(_COUNT, size // (_LEAST_THICKNESS * max(1, margin)))
    if count < 2 or state.shape.num_elements() * state.dtype.size < _LEAST_BYTES:
        return [Slab()]
    edges = itertools.pairwise(size * index // count for index in range(count + 1))
    return [Slab(range(a, b), range(max(0, a - margin), min(size, b + margin))) for a, b in edges]


def private_copy(x: tf.Tensor) -> tf.Tensor:
    return tf.raw_ops.DeepCopy(x=x)


def _rows(x: tf.Tensor) -> tf.Tensor:
    return tf.reshape(x, [-1, *x.shape[2:]])
