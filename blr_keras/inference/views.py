"""Class probabilities, averaged over shifted and mirrored views of the input.

The network's answer depends a little on where a voxel falls in the coarsest cell. Training
shifts its examples at random, and this is the matching step.
"""

import tensorflow as tf

from blr_keras.inference import motion
from blr_keras.models.segmenter import Segmenter
from blr_keras.ops import graph, resample


def probabilities(model: Segmenter, x: tf.Tensor) -> tf.Tensor:
    """For an input on the network's grid, as `Segmenter._prepare` gives it."""
    found = _mean_of_views(model, x)
    if model._usage.follows_motion:
        return motion.steady(found, x[..., -(model._input_shape[-1] or 0) :])
    return found


def _mean_of_views(model: Segmenter, x: tf.Tensor) -> tf.Tensor:
    views = model._usage.views
    with graph.forward_only():
        if views == 1:
            return tf.nn.softmax(model._network(x))
        total = tf.zeros([*graph.shape_of(x)[:-1], model.head.units], x.dtype)
        _, total = tf.while_loop(
            lambda view, _: view < views,
            lambda view, total: (view + 1, total + _view(model, x, view)),
            (0, total),
            parallel_iterations=1,
        )
    return total / views


def _view(model: Segmenter, x: tf.Tensor, view: tf.Tensor) -> tf.Tensor:
    sizes = graph.shape_of(x)[1:-1]
    ways_back = {}
    for axis, (size, cell) in enumerate(zip(sizes, model._cell, strict=True)):
        mirrors = model._usage.mirror and axis == len(sizes) - 1
        if cell == 1 and not mirrors:
            continue
        shift = view * (2 * axis + 1) % cell  # An odd stride visits every place in the cell.
        length = resample.round_up(size + cell - 1, cell)
        there, back = tf.range(length) - shift, tf.range(size) + shift
        if mirrors:
            flip = view // 2 % 2 == 1
            there, back = (
                tf.where(flip, there[::-1], there),
                tf.where(flip, length - 1 - back, back),
            )
        shape = [length if i == 1 + axis else s for i, s in enumerate(graph.shape_of(x))]
        x = tf.reshape(resample.reflect(x, axis, there), shape)
        ways_back[axis] = back
    y = tf.nn.softmax(model._network(x))
    for axis, back in ways_back.items():
        y = tf.gather(y, back, axis=1 + axis)
    return tf.reshape(y, [graph.shape_of(x)[0], *sizes, model.head.units])
