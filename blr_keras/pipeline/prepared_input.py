"""An input as every stage may look at it: at its own size, and prepared on the working grid."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Generic

import numpy as np
import tensorflow as tf

from blr_keras.data import Source
from blr_keras.data.formats.source import array_source
from blr_keras.distribute.volume import Standardization, Volume
from blr_keras.imaging import resample
from blr_keras.imaging.pretrained.features import PretrainedFeatures
from blr_keras.models.standardization import CONSTANT_WITHIN, Padding
from blr_keras.ops import graph
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.motion import Motion, choose_flow_size
from blr_keras.pipeline.regrid import Regridding, warn_of_far_spacing
from blr_keras.pipeline.slices import InGraph, S, Slices, Stream

_SAMPLED_FRAMES = 64


@dataclasses.dataclass(frozen=True)
class PreparedInput(Generic[S]):
    """One input's slices, with the grid's axes, in each form that a stage needs.

    Attributes:
        raw: The raw values.
        standardized: The values on the network's scale.
        images: The standardised values at the working size.
        network_input: What the coarse network takes: any pretrained features, then `images`.
        regridding: How the input was brought to the grid, and so how a result goes back.
        flow_area: Upper limit of a slice's pixels in the optical flow.
    """

    raw: S
    standardized: S
    images: S
    network_input: S
    regridding: Regridding
    flow_area: int = Grid.flow_area

    @functools.cached_property
    def motion(self: "PreparedInput[Stream]") -> Motion:
        """The optical flow between the slices, which is estimated when it is first needed."""
        working_size = self.images.stored().shape[1:3]
        size = choose_flow_size(self.regridding.shape[1:], working_size, self.flow_area)
        return Motion(self.standardized, size)

    def without_padding(self: "PreparedInput[Stream]", padding: Padding | None) -> "PreparedInput":
        """Returns the input as a `Segmenter` from Keras standardises it, if that skips padding."""
        if padding is None:
            return self
        raw = self.raw.stored()
        standardize = Standardization.fit(Volume(raw, 3), padding)
        boxes = [np.s_[index : index + 1, :] for index in range(len(raw))]
        slices = Stream(len(raw), lambda: (standardize(raw[b], b).numpy()[0, 0] for b in boxes))
        return dataclasses.replace(self, network_input=slices.cached())

    def with_features(self, layer: PretrainedFeatures | None) -> "PreparedInput[S]":
        """Returns the input with the layer's logits as the first channels of `network_input`."""
        if layer is None:
            return self

        def add_logits(raw: tf.Tensor, image: tf.Tensor) -> tf.Tensor:
            logits = layer.of_slice(raw, graph.shape_of(image)[:2])
            return tf.concat([tf.stop_gradient(logits), image], axis=-1)

        combined = self.raw.map(lambda *pair: graph.by_slice(add_logits, *pair), self.images)
        return dataclasses.replace(self, network_input=combined.cached())


def read_slices(source: Source, regridding: Regridding) -> Stream:
    """Streams a file's raw values as the slices of a grid."""
    return regridding.to_grid(Stream(source.shape[0], source.frames))


def from_source(source: Source, grid: Grid) -> PreparedInput[Stream]:
    """Prepares a file or an array, a few slices at a time."""
    warn_of_far_spacing(source, grid)
    regridding = Regridding.for_source(source, grid)
    return _prepare(read_slices(source, regridding), regridding, grid)


def from_frames(frames: Stream, sizes: Sequence[int], grid: Grid) -> PreparedInput[Stream]:
    """Prepares frames that have no geometry, as `from_tensor` would."""
    regridding = Regridding.for_source(array_source(np.broadcast_to(False, sizes)), grid)
    return _prepare(regridding.to_grid(frames), regridding, grid)


class SlicesOnDemand:
    """A long input's prepared images, as an array that prepares only the frames that are read.

    Its standardisation comes from frames that are spread evenly over the input.
    """

    def __init__(self, source: Source, grid: Grid) -> None:
        self._source, self.shape = source, (*grid.shape(source.shape), source.shape[-1])
        indices = np.unique(np.linspace(0, self.shape[0] - 1, _SAMPLED_FRAMES).astype(int)).tolist()
        sample = Stream(len(indices), lambda: (next(source.frames(i)) for i in indices))
        sample = sample.resized(self.shape[1:3])
        self._standardize = _fit_standardization(sample) if grid.standardize else tf.identity

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        indices = range(self.shape[0])[box[0]]
        frames = itertools.islice(self._source.frames(indices.start), len(indices))
        resized = (resample.resize_array(frame, self.shape[1:3])[box[1:]] for frame in frames)
        return np.stack([self._standardize(tf.constant(x[None, None]))[0, 0] for x in resized])


def from_tensor(volumes: tf.Tensor, grid: Grid) -> PreparedInput[InGraph]:
    """Prepares `(batch, frames, height, width, channels)` within a TensorFlow graph."""
    regridding = Regridding.for_tensor(volumes, grid)
    return _prepare(regridding.to_grid(InGraph(volumes)), regridding, grid)


def _prepare(raw: S, regridding: Regridding, grid: Grid) -> PreparedInput[S]:
    images = raw.resized(grid.size or ()).cached()
    if not grid.standardize:
        return PreparedInput(raw, raw, images, images, regridding, grid.flow_area)
    standardize = _fit_standardization(images)
    if any(grid.ranges):
        standardize = functools.partial(_scale_by_range, ranges=grid.ranges, otherwise=standardize)
    images = images.map(standardize).cached()
    return PreparedInput(raw, raw.map(standardize), images, images, regridding, grid.flow_area)


def _fit_standardization(volume: Slices) -> Callable[[tf.Tensor], tf.Tensor]:
    """Returns the map that gives each channel mean 0 and variance 1, and a constant one 0."""
    lows, highs, means, variances = tf.unstack(volume.map(_measure_slices).whole(), axis=2)
    low, high = tf.reduce_min(lows, 1), tf.reduce_max(highs, 1)
    varies = high - low > CONSTANT_WITHIN * tf.abs(high)
    variance = tf.reduce_mean(variances, 1) + tf.math.reduce_variance(means, 1)
    scale = tf.cast(varies, tf.float64) / tf.sqrt(tf.where(varies, variance, 1))
    mean, scale = (x[:, None, None, None] for x in (tf.reduce_mean(means, 1), scale))
    return lambda x: tf.cast((tf.cast(x, tf.float64) - mean) * scale, x.dtype)


def _scale_by_range(x: tf.Tensor, *, ranges: Sequence, otherwise: Callable) -> tf.Tensor:
    """Takes each channel's range to -2 to 2, and cuts off what lies far beyond, such as metal."""
    low, high = np.transpose([each or (0, 1) for each in ranges])
    scaled = tf.clip_by_value(4 * (x - (low + high) / 2) / (high - low), -4, 4)
    return tf.where([bool(each) for each in ranges], scaled, otherwise(x))


def _measure_slices(x: tf.Tensor) -> tf.Tensor:
    """Returns the minimum, maximum, mean and variance of each slice and channel."""
    # With the pixels last, the reductions run along contiguous rows, many times faster.
    x = tf.cast(tf.transpose(x, [0, 1, 4, 2, 3]), tf.float64)
    reductions = tf.reduce_min, tf.reduce_max, tf.reduce_mean, tf.math.reduce_variance
    return tf.stack([reduce(x, [3, 4]) for reduce in reductions], axis=2)
