"""Moving a volume between its own grid and the working grid, a frame at a time.

These are the steps that `Segmenter` takes inside itself, arranged so that neither volume has to be
in memory. Only a model that sees another axis first needs the working volume whole, to turn it.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import tensorflow as tf

from blr_keras.data import Source
from blr_keras.inference.spool import Spool
from blr_keras.models.architecture import Usage
from blr_keras.ops import resample


def resize(array: np.ndarray, sizes: Sequence[int | None]) -> np.ndarray:
    """Resamples the leading axes of `(*spatial, channels)`, as float32."""
    array = np.asarray(array, np.float32)
    if all(new in (None, old) for new, old in zip(sizes, array.shape, strict=False)):
        return array
    with tf.device("CPU:0"):
        return resample.resize(tf.constant(array[None]), sizes)[0].numpy()


def to_working(source: Source, usage: Usage) -> Spool:
    """The standardised volume at the working size, with its slice axis first."""
    depth, *plane = usage.working_size or (None,) * 3
    volume = Spool(resize(frame, plane) for frame in source.frames())
    if usage.slice_axis:
        volume = Spool(np.moveaxis(resize(volume[:], [depth]), usage.slice_axis, 0))
    return Spool(_standardized(volume))


def to_native(working: Spool, shape: Sequence[int], usage: Usage) -> Iterator[np.ndarray]:
    """The frames of a working-size result, at the size `shape` of the input."""
    frames = iter(working)
    if usage.slice_axis:
        frames = iter(resize(np.moveaxis(working[:], 0, usage.slice_axis), shape[:1]))
    return (resize(frame, shape[1:3]) for frame in frames)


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
