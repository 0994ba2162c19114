"""An input as every stage may look at it: at its own size, and prepared on the working grid."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np
import tensorflow as tf

from blr_keras.data import Source
from blr_keras.imaging import resample
from blr_keras.imaging.features import PretrainedFeatures
from blr_keras.models.preparation import CONSTANT_WITHIN
from blr_keras.ops import graph
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.motion import Motion, plane_for
from blr_keras.pipeline.slices import InGraph, Slices, Stream

S = TypeVar("S", bound=Slices)


@dataclasses.dataclass(frozen=True)
class Scene(Generic[S]):
    """Each has its slice axis first.

    Attributes:
        native: The raw values.
        sharp: Those standardised.
        images: Those at the working size.
        working: What the coarse network takes: any pretrained features, then `images`.
    """

    native: S
    sharp: S
    images: S
    working: S
    flow_area: int = Grid.flow_area

    @functools.cached_property
    def motion(self: "Scene[Stream]") -> Motion:
        native, working = (next(iter(each)).shape[:2] for each in (self.native, self.images))
        return Motion(self.sharp, plane_for(native, working, self.flow_area))

    def with_features(self, layer: PretrainedFeatures | None) -> "Scene[S]":
        if layer is None:
            return self

        def of_slice(native: tf.Tensor, image: tf.Tensor) -> tf.Tensor:
            logits = layer.of_slice(native, graph.shape_of(image)[:2])
            return tf.concat([tf.stop_gradient(logits), image], axis=-1)

        working = self.native.map(lambda *pair: graph.by_slice(of_slice, *pair), self.images)
        return dataclasses.replace(self, working=working.kept())


def slices_of(source: Source, axis: int) -> Stream:
    """Streams a file. Only slices of another axis than the first need it whole, to turn it."""
    if axis:
        return Stream.of(np.moveaxis(source.read(), axis, 0))
    return Stream(source.shape[0], source.frames)


def of_source(source: Source, grid: Grid) -> Scene[Stream]:
    return _prepared(slices_of(source, grid.axis), grid)


def of_array(volume: np.ndarray, grid: Grid) -> Scene[Stream]:
    """For a volume that has the grid's axes already."""
    return _prepared(Stream.of(volume), grid)


def of_tensor(volumes: tf.Tensor, grid: Grid) -> Scene[InGraph]:
    if any(factor != 1 for factor in grid.shrink):
        sizes = tf.cast(tf.shape(volumes)[1:4], tf.float64) / grid.shrink + 0.5
        with tf.device("CPU:0"):  # A GPU's matrix product would round raw values.
            volumes = resample.resize(volumes, tf.unstack(tf.maximum(tf.cast(sizes, tf.int32), 1)))
    return _prepared(InGraph(resample.move_axis(volumes, grid.axis, 0)), grid)


def _prepared(native: S, grid: Grid) -> Scene[S]:
    images = native.resized(grid.size or ()).kept()
    if not grid.standardize:
        return Scene(native, native, images, images, grid.flow_area)
    standardize = _standardizer(images)
    if any(grid.ranges):
        standardize = functools.partial(_by_ranges, ranges=grid.ranges, otherwise=standardize)
    images = images.map(standardize).kept()
    return Scene(native, native.map(standardize), images, images, grid.flow_area)


def _standardizer(volume: Slices) -> Callable[[tf.Tensor], tf.Tensor]:
    """Mean 0 and variance 1 for each channel, from each slice's moments. A constant one gets 0."""
    lows, highs, means, variances = tf.unstack(volume.map(_moments).whole(), axis=2)
    low, high = tf.reduce_min(lows, 1), tf.reduce_max(highs, 1)
    varies = high - low > CONSTANT_WITHIN * tf.abs(high)
    variance = tf.reduce_mean(variances, 1) + tf.math.reduce_variance(means, 1)
    scale = tf.cast(varies, tf.float64) / tf.sqrt(tf.where(varies, variance, 1))
    mean, scale = (x[:, None, None, None] for x in (tf.reduce_mean(means, 1), scale))
    return lambda x: tf.cast((tf.cast(x, tf.float64) - mean) * scale, x.dtype)


def _by_ranges(x: tf.Tensor, *, ranges: Sequence, otherwise: Callable) -> tf.Tensor:
    """Takes each channel's range to -2 to 2, and cuts off what lies far beyond, such as metal."""
    low, high = np.transpose([each or (0, 1) for each in ranges])
    scaled = tf.clip_by_value(4 * (x - (low + high) / 2) / (high - low), -4, 4)
    return tf.where([bool(each) for each in ranges], scaled, otherwise(x))


def _moments(x: tf.Tensor) -> tf.Tensor:
    # With the pixels last, the reductions run along contiguous rows, many times faster.
    x = tf.cast(tf.transpose(x, [0, 1, 4, 2, 3]), tf.float64)
    reductions = tf.reduce_min, tf.reduce_max, tf.reduce_mean, tf.math.reduce_variance
    return tf.stack([reduce(x, [3, 4]) for reduce in reductions], axis=2)
