"""The coarse stage: a network's class probabilities on the working grid.

A network's answer depends a little on where a voxel falls in its coarsest cell. Training shifts the
examples at random, and a prediction averages shifted and mirrored views to match.
"""

import dataclasses
import functools
from collections.abc import Sequence

import keras
import tensorflow as tf

from blr_keras.models import preparation
from blr_keras.ops import graph
from blr_keras.pipeline.scene import S, Scene
from blr_keras.pipeline.slices import ONE_SLICE, Traces, Window


@dataclasses.dataclass(frozen=True)
class Coarse:
    """
    Attributes:
        network: Any Keras model from prepared volumes to logits.
        total_stride: The extent of its coarsest voxel along each axis.
        views: How many shifted copies of the input are averaged.
        mirror: Whether half of those are also mirrored along the last axis.
    """

    network: keras.Model
    total_stride: Sequence[int]
    views: int = 1
    mirror: bool = False
    window: Window = ONE_SLICE

    def __call__(self, volume: S, scene: Scene[S]) -> S:
        return self.in_windows(volume, self.window)

    def in_windows(self, volume: S, window: Window) -> S:
        return volume.map(self._traces, window=window).kept()

    @functools.cached_property
    def _traces(self) -> Traces:
        return Traces(self._mean_of_views)

    def _mean_of_views(self, x: tf.Tensor) -> tf.Tensor:
        with graph.forward_only():
            if self.views == 1:
                return tf.nn.softmax(self.network(x))
            classes = self.network.compute_output_shape(tuple(x.shape))[-1]
            total = tf.zeros([*graph.shape_of(x)[:-1], classes], x.dtype)
            _, total = tf.while_loop(
                lambda view, _: view < self.views,
                lambda view, total: (view + 1, total + self._view(x, view)),
                (0, total),
                parallel_iterations=1,
            )
        return total / self.views

    def _view(self, x: tf.Tensor, view: tf.Tensor) -> tf.Tensor:
        sizes = graph.shape_of(x)[1:-1]
        ways_back = {}
        for axis, (size, total_stride) in enumerate(zip(sizes, self.total_stride, strict=True)):
            mirrors = self.mirror and axis == len(sizes) - 1
            if total_stride == 1 and not mirrors:
                continue
            shift = (
                view * (2 * axis + 1) % total_stride
            )  # An odd stride visits every place in the cell.
            length = preparation.round_up(size + total_stride - 1, total_stride)
            there, back = tf.range(length) - shift, tf.range(size) + shift
            if mirrors:
                flip = view // 2 % 2 == 1
                there, back = (
                    tf.where(flip, there[::-1], there),
                    tf.where(flip, length - 1 - back, back),
                )
            shape = [length if i == 1 + axis else s for i, s in enumerate(graph.shape_of(x))]
            x = tf.reshape(preparation.reflect(x, axis, there), shape)
            ways_back[axis] = back
        y = tf.nn.softmax(self.network(x))
        for axis, back in ways_back.items():
            y = tf.gather(y, back, axis=1 + axis)
        return tf.reshape(y, [graph.shape_of(x)[0], *sizes, y.shape[-1]])
