"""Moving a volume between its own grid and the working grid, a slice at a time.

These are the steps that an export takes inside itself, arranged so that neither volume has to be
in memory. Only a model that sees another axis first needs the input whole, to turn it.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import tensorflow as tf

from blr_keras.data import Source
from blr_keras.data.source import stack
from blr_keras.inference.spool import Spool
from blr_keras.layers.features import PretrainedFeatures
from blr_keras.models.architecture import Usage
from blr_keras.ops import edges, resample


def resize(array: np.ndarray, sizes: Sequence[int | None]) -> np.ndarray:
    """Resamples the leading axes of `(*spatial, channels)`, as float32."""
    array = np.asarray(array, np.float32)
    if all(new in (None, old) for new, old in zip(sizes, array.shape, strict=False)):
        return array
    with tf.device("CPU:0"):
        return resample.resize(tf.constant(array[None]), sizes)[0].numpy()


def slices(source: Source, axis: int) -> Iterator[np.ndarray]:
    return iter(np.moveaxis(source.read(), axis, 0)) if axis else source.frames()


def to_working(source: Source, usage: Usage) -> Spool:
    """The standardised volume at the working size, with its slice axis first."""
    plane = [size for size in usage.working_size if size]
    volume = Spool(resize(image, plane) for image in slices(source, usage.slice_axis))
    return Spool(_standardized(volume))


def with_features(
    layer: PretrainedFeatures, source: Source, working: np.ndarray | Spool, axis: int
) -> Iterator[np.ndarray]:
    """The slices of `to_working`, each with the logits of its full-size self as first channels."""
    run = tf.function(lambda image: layer.of_slice(image, working.shape[1:3]), autograph=False)
    for image, small in zip(slices(source, axis), working, strict=True):
        yield np.concatenate([run(tf.constant(image, tf.float32)), small], axis=-1)


def to_native(working: Spool, source: Source, usage: Usage) -> Iterator[np.ndarray]:
    """The frames of working-size probabilities, at the size of the input."""
    axis, planes = usage.slice_axis, iter(working)
    plane = tuple(size for index, size in enumerate(source.shape[:3]) if index != axis)
    if usage.follows_edges and plane != working.shape[1:3]:
        enlarge = tf.function(edges.enlarge, autograph=False)
        pairs = zip(working, slices(source, axis), strict=True)
        planes = (enlarge(p, np.asarray(image, np.float32)).numpy() for p, image in pairs)
    planes = (resize(each, plane) for each in planes)
    if not axis:
        return planes
    whole = stack(planes, (len(working), *plane, working.shape[-1]), np.float32)
    return iter(np.moveaxis(whole, 0, axis))


def _standardized(volume: Spool) -> Iterator[np.ndarray]:
    """`resample.standardize`, from the statistics of each frame."""
    # With channels first, NumPy reduces along contiguous rows, many times faster.
    rows = (np.array(frame.reshape(-1, frame.shape[-1]).T, float, order="C") for frame in volume)
    lows, highs, means, variances = np.stack(
        [(row.min(1), row.max(1), row.mean(1), row.var(1)) for row in rows], axis=1
    )
    varies = highs.max(0) - lows.min(0) > resample.CONSTANT_WITHIN * abs(highs.max(0))
    scale = varies / np.sqrt(np.where(varies, variances.mean(0) + means.var(0), 1))
    return ((frame - means.mean(0)) * scale for frame in volume)
