"""Enlarging probabilities so that their edges follow those of the full-size image.

This is the fast guided filter (He and Sun, arXiv:1505.00996): in each small window of the coarse
grid, fit the probabilities as a linear function of the colours, and apply that at full size.
"""

import tensorflow as tf

from blr_keras.imaging import resample
from blr_keras.models import preparation
from blr_keras.ops import graph

_WINDOW = 3
_DAMPING = 3e-3  # As a share of the image's variance. Fainter contrast than this is no edge.
_MOST_CHANNELS = 4  # Nine pixels cannot fit more.


def enlarge(probabilities: tf.Tensor, image: tf.Tensor) -> tf.Tensor:
    """From `(rows, columns, classes)` to the size of `image`, `(height, width, channels)`."""
    return tf.cond(
        tf.size(image[..., 0]) >= 2 * tf.size(probabilities[..., 0]),
        lambda: _guided(probabilities[None], image[None])[0],
        lambda: resample.resize(probabilities[None], graph.shape_of(image)[:2])[0],
    )


def _guided(p: tf.Tensor, image: tf.Tensor) -> tf.Tensor:
    def mean(x: tf.Tensor) -> tf.Tensor:
        return resample.box(x, _WINDOW)

    def covariance(x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        rows = [mean(each * y) - mean(each) * mean(y) for each in tf.split(x, x.shape[-1], -1)]
        return tf.stack(rows, -2)

    if image.shape[-1] > _MOST_CHANNELS:
        image = tf.reduce_mean(image, -1, keepdims=True)
    image, sizes = preparation.standardize(image), graph.shape_of(image)[1:3]
    small = resample.resize(image, graph.shape_of(p)[1:3])
    damped = covariance(small, small) + _DAMPING * tf.eye(image.shape[-1])
    slopes = tf.unstack(tf.linalg.solve(damped, covariance(small, p)), axis=-2)
    offset = mean(p) - sum(mean(small[..., i, None]) * slope for i, slope in enumerate(slopes))
    fine = resample.resize(offset, sizes)
    for index, slope in enumerate(slopes):
        fine += image[..., index, None] * resample.resize(slope, sizes)
    fine = tf.nn.relu(fine)
    return fine / tf.reduce_sum(fine, -1, keepdims=True)
