"""The stages that bring probabilities from the working size to that of the input's slices."""

import tensorflow as tf

from blr_keras.imaging import edges, resample
from blr_keras.ops import graph
from blr_keras.pipeline.scene import Scene
from blr_keras.pipeline.slices import S


def linearly(probabilities: S, scene: Scene[S]) -> S:
    """Upsamples by linear interpolation."""

    def resize(small: tf.Tensor, raw: tf.Tensor) -> tf.Tensor:
        return resample.resize(small, (None, *graph.shape_of(raw)[2:4]))

    return probabilities.map(resize, scene.raw)


def along_edges(probabilities: S, scene: Scene[S]) -> S:
    """Upsamples so that the classes' boundaries follow the edges of the full-size image."""
    return probabilities.map(lambda *pair: graph.by_slice(edges.upsample, *pair), scene.raw)
