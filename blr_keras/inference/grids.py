"""Moving a volume between its own grid and the working grid, a few frames at a time.

These are the steps that `Segmenter` takes inside itself, arranged so that the full-size volume
never has to be in memory.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import tensorflow as tf

from blr_keras.data import Source
from blr_keras.models.architecture import Usage
from blr_keras.ops import resample


def resize(array: np.ndarray, sizes: Sequence[int | None]) -> np.ndarray:
    """Resamples the leading axes of `(*spatial, channels)`, as float32."""
    with tf.device("CPU:0"):
        return resample.resize(_batch(array), sizes)[0].numpy()


def _batch(array: np.ndarray) -> tf.Tensor:
    return tf.constant(np.asarray(array, np.float32)[None])


def to_working(source: Source, usage: Usage) -> np.ndarray:
    """The standardised volume at the working size, with its slice axis first."""
    depth, *plane = usage.working_size or (None,) * 3
    volume = resize(np.stack([resize(frame, plane) for frame in source.frames()]), [depth])
    with tf.device("CPU:0"):
        volume = resample.standardize(_batch(volume))[0].numpy()
    return np.ascontiguousarray(np.moveaxis(volume, usage.slice_axis, 0))


def to_native(working: np.ndarray, shape: Sequence[int], usage: Usage) -> Iterator[np.ndarray]:
    """The frames of a working-size result, at the size `shape` of the input."""
    for frame in resize(np.moveaxis(working, 0, usage.slice_axis), shape[:1]):
        yield resize(frame, shape[1:3])
