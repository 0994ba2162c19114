"""Reads and updates a run of planes of a state's first spatial axis, without copying the state."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from blr_keras.ops import graph

Size = Any  # An integer, or a scalar tensor if it is unknown at trace time.


def take(x: tf.Tensor, start: Size, count: Size) -> tf.Tensor:
    """Returns `count` consecutive planes."""
    batch, _, *rest = graph.shape_of(x)
    begin, sizes = [start, *[0] * len(rest)], [count, *rest]
    if x.shape[0] == 1:  # This makes no copy.
        return tf.slice(_rows(x), begin, sizes)[None]
    return tf.slice(x, [0, *begin], [batch, *sizes])


def add(x: tf.Tensor, span: tf.Tensor, part: tf.Tensor, under_xla: bool = False) -> tf.Tensor:
    """Adds `part` to the planes `span`. It overwrites `x`, which nothing else may read."""
    batch, size, *_ = shape = graph.shape_of(x)
    rows = tf.reshape(tf.range(batch)[:, None] * size + span, [-1])

    @tf.custom_gradient
    def in_place(x: tf.Tensor, part: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        return tf.raw_ops.InplaceAdd(x=x, i=rows, v=part), lambda d: (d, tf.gather(d, rows))

    if under_xla:  # Elsewhere, this would copy all of `x` every time.
        total = tf.tensor_scatter_nd_add(_rows(x), rows[:, None], _rows(part))
    else:
        total = in_place(_rows(x), _rows(part))
    return tf.reshape(total, shape)


def _rows(x: tf.Tensor) -> tf.Tensor:
    return tf.reshape(x, [-1, *graph.shape_of(x)[2:]])
