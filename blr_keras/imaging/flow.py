"""Optical flow by the method of Lucas and Kanade, from coarse to fine.

Images are `(batch, height, width, channels)` of about unit variance. A flow has two channels, the
shifts in rows and in columns.
"""

import tensorflow as tf

from blr_keras.imaging import resample
from blr_keras.ops import graph

_LEVELS = 4
_ITERATIONS = 3
_WINDOW = 5
_DAMPING = 3e-3  # Where an image has less squared gradient than this, the flow stays as it was.


def estimate(images: tf.Tensor, others: tf.Tensor) -> tf.Tensor:
    """Where each pixel of `images` has gone in `others`."""
    _, *sizes, _ = graph.shape_of(images)
    flow = None
    for level in reversed(range(_LEVELS)):
        grid = [-(-size // 2**level) if level else None for size in sizes]
        here, there = resample.resize(images, grid), resample.resize(others, grid)
        if flow is None:
            flow = tf.zeros([*graph.shape_of(here)[:-1], 2])
        else:
            flow = 2 * resample.resize(flow, graph.shape_of(here)[1:3])
        flow = _refine(flow, here, there)
    return flow


def warp(images: tf.Tensor, flow: tf.Tensor) -> tf.Tensor:
    """For each pixel, the value that `flow` points to. The edges go on for ever."""
    batch, height, width, channels = graph.shape_of(images)

    def around(places: tf.Tensor, size: int) -> list[tuple[tf.Tensor, tf.Tensor]]:
        places = tf.clip_by_value(places, 0, tf.cast(size - 1, flow.dtype))
        low, share = tf.cast(places, tf.int32), (places - tf.floor(places))[..., None]
        return [(low, 1 - share), (tf.minimum(low + 1, size - 1), share)]

    rows = around(flow[..., 0] + tf.range(height, dtype=flow.dtype)[:, None], height)
    columns = around(flow[..., 1] + tf.range(width, dtype=flow.dtype), width)
    pixels, firsts = tf.reshape(images, [-1, channels]), tf.range(batch)[:, None, None] * height
    return tf.add_n(
        [
            row_share * column_share * tf.gather(pixels, (firsts + row) * width + column)
            for row, row_share in rows
            for column, column_share in columns
        ]
    )


def _refine(flow: tf.Tensor, images: tf.Tensor, others: tf.Tensor) -> tf.Tensor:
    """Gauss-Newton steps towards the one shift that best explains each window."""
    padded = tf.pad(images, [[0, 0], [1, 1], [1, 1], [0, 0]], "SYMMETRIC")
    down = (padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]) / 2
    across = (padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]) / 2
    a, b, c = (_mean(x) for x in (down * down, down * across, across * across))
    a, c = a + _DAMPING, c + _DAMPING
    a_sum, b_sum, c_sum = (resample.box(x, _WINDOW) for x in (a, b, c))

    def step(flow: tf.Tensor) -> list[tf.Tensor]:
        error, (u, v) = images - warp(others, flow), tf.split(flow, 2, -1)
        p = resample.box(a * u + b * v + _mean(down * error), _WINDOW)
        q = resample.box(b * u + c * v + _mean(across * error), _WINDOW)
        solved = tf.concat([c_sum * p - b_sum * q, a_sum * q - b_sum * p], -1)
        return [tf.ensure_shape(solved / (a_sum * c_sum - b_sum * b_sum), flow.shape)]

    return tf.while_loop(lambda _: True, step, [flow], maximum_iterations=_ITERATIONS)[0]


def _mean(x: tf.Tensor) -> tf.Tensor:
    return tf.reduce_mean(x, -1, keepdims=True)
