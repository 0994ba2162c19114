"""The stages that bring probabilities to the size of the input."""

import tensorflow as tf

from blr_keras.imaging import edges, resample
from blr_keras.ops import graph
from blr_keras.pipeline.scene import S, Scene


def linearly(probabilities: S, scene: Scene[S]) -> S:
    def resize(small: tf.Tensor, native: tf.Tensor) -> tf.Tensor:
        return resample.resize(small, (None, *graph.shape_of(native)[2:4]))

    return probabilities.map(resize, scene.native)


def along_edges(probabilities: S, scene: Scene[S]) -> S:
    return probabilities.map(lambda *pair: graph.by_slice(edges.enlarge, *pair), scene.native)
