"""Steadying probabilities with those of the neighbouring slices, carried along the motion."""

import tensorflow as tf

from blr_keras.imaging import flow
from blr_keras.ops import graph
from blr_keras.pipeline.scene import S, Scene
from blr_keras.pipeline.slices import Window

REACH = 2  # Slices on each side.
_WEIGHT = 0.7  # Of a neighbour that matches exactly, beside the slice's own 1.
_MISMATCH = 0.2  # The squared difference in colour at which that has fallen to 1/e.


def steady(probabilities: S, scene: Scene[S]) -> S:
    return probabilities.map(_with_votes, scene.images, window=Window(32, REACH)).kept()


def _with_votes(probabilities: tf.Tensor, volumes: tf.Tensor) -> tf.Tensor:
    """Both are `(batch, slices, height, width, channels)`, and the volumes are standardised."""
    batch, depth, *plane, classes = graph.shape_of(probabilities)
    offsets = tf.constant([offset for offset in range(-REACH, REACH + 1) if offset])

    def of_slice(place: tf.Tensor) -> tf.Tensor:
        example, index = place // depth, place % depth
        near = tf.clip_by_value(index + offsets, 0, depth - 1)
        where = tf.stack([tf.fill(offsets.shape, example), near], axis=1)
        others = tf.gather_nd(volumes, where)
        image = tf.broadcast_to(volumes[example, index], graph.shape_of(others))
        motion = flow.estimate(image, others)
        mismatch = tf.reduce_mean((flow.warp(others, motion) - image) ** 2, -1, keepdims=True)
        weights = _WEIGHT * tf.exp(-mismatch / _MISMATCH)
        votes = weights * flow.warp(tf.gather_nd(probabilities, where), motion)
        total = probabilities[example, index] + tf.reduce_sum(votes, 0)
        return total / (1 + tf.reduce_sum(weights, 0))

    places = tf.range(batch * depth)
    found = tf.map_fn(of_slice, places, fn_output_signature=volumes.dtype, parallel_iterations=1)
    return tf.reshape(found, [batch, depth, *plane, classes])
