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
from blr_keras.inference import devices, grids, views
from blr_keras.models.architecture import Usage
from blr_keras.models.plan import Plan
from blr_keras.models.segmenter import Segmenter


@dataclasses.dataclass(frozen=True)
class Prediction:
    """Class probabilities on the working grid, slice axis first, for an input of `shape`."""

    working: np.ndarray
    shape: tuple[int, ...]
    usage: Usage

    def probabilities(self) -> Iterator[np.ndarray]:
        """The frames at the input's own size."""
        return grids.to_native(self.working, self.shape, self.usage)

    def frames(self) -> Iterator[np.ndarray]:
        """The frames' class indices."""
        return (frame.argmax(axis=-1) for frame in self.probabilities())

    def classes(self) -> np.ndarray:
        return stack(self.frames(), self.shape[:3], np.min_scalar_type(self.working.shape[-1]))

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


def predict(model: Segmenter, source: Source) -> Prediction:
    check_input(model, source)
    usage = model._usage
    require_memory(
        usage.host_bytes(source.shape, model.head.units),
        f"Predicting {source.path}",
        "Take fewer frames with --max_frames.",
    )
    return Prediction(on_grid(model, grids.to_working(source, usage)), source.shape, usage)


def on_grid(model: Segmenter, volume: np.ndarray, window: int | None = None) -> np.ndarray:
    """Probabilities for a volume as `grids.to_working` gives it, `window` slices at a time.

    The default is as many as fit in memory. Windows start on the coarsest grid, and a quarter at
    either end is only context.
    """
    depth, cell = len(volume), model._cell[0]
    if window is None:
        fitting = Plan(model._architecture, volume.shape[:3]).largest_depth(devices.memory())
        window = max(fitting, 4 * cell)
    run = tf.function(functools.partial(views.probabilities, model), autograph=False)
    if window >= depth:
        return run(volume[None])[0].numpy()
    margin = max(1, window // 4 // cell) * cell
    stride = max(1, (window - 2 * margin) // cell) * cell
    logging.info("Predicting %d slices at a time, to fit in memory.", stride + 2 * margin)
    run = run.get_concrete_function(tf.TensorSpec([1, None, *volume.shape[1:]]))
    result = np.empty((*volume.shape[:3], model.head.units), np.float32)
    for start in range(0, depth, stride):
        first = max(0, start - margin)
        part = run(tf.constant(volume[None, first : start + stride + margin]))[0]
        result[start : start + stride] = part[start - first :][:stride]
    return result
