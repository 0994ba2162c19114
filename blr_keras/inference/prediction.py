"""Predicting a whole input, and giving the result back at the input's own size."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
import tensorflow as tf
from absl import logging

from blr_keras.data import Coding, Source, require_memory
from blr_keras.data.source import stack
from blr_keras.errors import InputError
from blr_keras.inference import devices, grids, motion, views
from blr_keras.inference.spool import Spool
from blr_keras.models.architecture import Usage
from blr_keras.models.plan import Plan
from blr_keras.models.segmenter import Segmenter

_MOST_CONTEXT = 32  # Slices at each end of a window.


@dataclasses.dataclass(frozen=True)
class Prediction:
    """Class probabilities on the working grid, slice axis first, for the input `source`."""

    working: Spool
    source: Source
    usage: Usage

    def probabilities(self) -> Iterator[np.ndarray]:
        """The frames at the input's own size."""
        return grids.to_native(self.working, self.source, self.usage)

    def frames(self) -> Iterator[np.ndarray]:
        """The frames' class indices."""
        return (frame.argmax(axis=-1) for frame in self.probabilities())

    def classes(self) -> np.ndarray:
        dtype = np.min_scalar_type(self.working.shape[-1])
        return stack(self.frames(), self.source.shape[:3], dtype)

    def uncertainty(self) -> np.ndarray:
        """For each slice, the mean chance that a pixel's class is wrong, by the model's account."""
        return np.array([1 - plane.max(axis=-1).mean() for plane in self.working])


def coding_of(model: Segmenter) -> Coding:
    config = model._usage.coding
    return Coding.from_config(config) if config else Coding(tuple(range(model.head.units)))


def check_input(model: Segmenter, source: Source) -> None:
    _, *sizes, channels = model._input_shape
    if len(sizes) != 3:
        raise InputError(
            f"The model has {len(sizes)} spatial axes, and the commands need 3. Use it in Python."
        )
    if channels != source.shape[-1]:
        raise InputError(
            f"The model takes {channels} channels, but {source.path} has {source.shape[-1]}. Give "
            "it data of the kind that it was trained on."
        )


def predict(model: Segmenter, source: Source, window: int | None = None) -> Prediction:
    check_input(model, source)
    usage = model._usage
    if usage.slice_axis:
        require_memory(
            usage.host_bytes(source.shape, model.head.units),
            f"Turning {source.path} to the model's axis {usage.slice_axis}",
            "Take fewer frames with --max_frames.",
        )
    volume = grids.to_working(source, usage)
    if model._features:
        volume = Spool(grids.with_features(model._features, source, volume, usage.slice_axis))
    return Prediction(on_grid(model, volume, window), source, usage)


def on_grid(model: Segmenter, volume: np.ndarray | Spool, window: int | None = None) -> Spool:
    """Probabilities for a volume as `grids.to_working` gives it, about `window` slices at a time.

    The default is as many as fit in memory.
    """
    depth, cell = len(volume), model._cell[0]
    if window is None:
        plan = Plan(model._architecture, volume.shape[:3])
        window = plan.largest_depth(devices.memory())
        if window < min(depth, 3 * cell):
            raise InputError(
                f"Slices of {plan.shape[1]}x{plan.shape[2]} are too large for the memory here, "
                f"even {3 * cell} at a time. Train the model with a smaller --size."
            )
    if window >= depth:
        return Spool(_in_windows(model, volume, depth, 0))
    margin = max(1, min(window // 4, _MOST_CONTEXT) // cell) * cell
    margin = motion.REACH if model._architecture.is_flat else margin
    stride = max(1, (window - 2 * margin) // cell) * cell
    logging.info("Predicting in overlapping windows of %d slices.", stride + 2 * margin)
    return Spool(_in_windows(model, volume, stride, margin))


def _in_windows(
    model: Segmenter, volume: np.ndarray | Spool, stride: int, margin: int
) -> Iterator[np.ndarray]:
    """Each window starts on the coarsest grid, and its margins are only context."""
    signature = tf.TensorSpec([1, None if margin else stride, *volume.shape[1:]])
    run = tf.function(functools.partial(views.probabilities, model), [signature], autograph=False)
    for start in range(0, len(volume), stride):
        first = max(0, start - margin)
        end = min(len(volume), start + stride + margin)
        # A slice at a time, so that NumPy never holds a second copy of the window.
        result = run(
            tf.concat([tf.constant(volume[i : i + 1]) for i in range(first, end)], 0)[None]
        )
        for index in range(start, min(end, start + stride)):
            yield result[0, index - first].numpy()
