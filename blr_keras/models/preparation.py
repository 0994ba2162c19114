"""Pads an input by mirroring it."""

from typing import Any

import tensorflow as tf

from blr_keras.ops import graph


def reflect(x: tf.Tensor, axis: int, positions: tf.Tensor) -> tf.Tensor:
    """Gathers `positions` along a spatial axis; those beyond its ends are mirrored back in."""
    period = 2 * graph.shape_of(x)[1 + axis]
    # Mirror negative positions first, since converters disagree on their modulo.
    positions = tf.maximum(positions, -1 - positions) % period
    return tf.gather(x, tf.minimum(positions, period - 1 - positions), axis=1 + axis)


def round_up(size: Any, multiple: int) -> Any:
    return (size + multiple - 1) // multiple * multiple
