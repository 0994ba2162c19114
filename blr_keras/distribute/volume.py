"""A user's array as the input of a model that sees only a part of it at a time."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from blr_keras.models.lift import Lift
from blr_keras.models.preparation import CONSTANT_WITHIN
from blr_keras.models.reversible_net import ReversibleNet
from blr_keras.models.segmenter import Segmenter

Box = tuple[slice, ...]  # One for each spatial axis, or for only the first few.
_BLOCK_VALUES = 2**20


@dataclasses.dataclass(frozen=True)
class Volume:
    """Anything that has a `shape` and slices as NumPy does, of which only boxes are read.

    Attributes:
        axes: How many spatial axes it has. The axis of channels after them may be missing.
        has_batch: Whether an axis of length 1 comes before them.
    """

    array: Any
    axes: int
    has_batch: bool = False

    @classmethod
    def for_model(cls, array: Any, model: keras.Model) -> Self:
        """Reads the axes off a model, and builds one that has none yet for three spatial axes."""
        shape = tuple(array.shape)
        axes = len(_find_input_shape(model)) - 2 if model.built else 3
        if not axes <= len(shape) <= axes + 2 or math.prod(shape[: -axes - 1]) != 1 or 0 in shape:
            raise ValueError(
                f"The model takes one volume with {axes} spatial axes and then its channels. "
                f"Received shape: {shape}"
            )
        volume = cls(array, axes, len(shape) == axes + 2)
        if not model.built:
            with model.distribute_strategy.scope():
                model.build((None,) * (1 + axes) + (volume.channels,))
        if volume.channels != (channels := _find_input_shape(model)[-1]):
            raise ValueError(f"The model takes {channels} channels, last. Received shape: {shape}")
        return volume

    @property
    def sizes(self) -> tuple[int, ...]:
        """Those of the spatial axes."""
        return tuple(self.array.shape[self.has_batch :][: self.axes])

    @property
    def channels(self) -> int:
        return math.prod(self.array.shape[self.has_batch + self.axes :])

    def read(self, box: Box) -> np.ndarray:
        """Returns `(*spatial, channels)`."""
        part = np.asarray(self.array[(0,) * self.has_batch + box])
        return part.reshape(*part.shape[: self.axes], self.channels)


def measure(part: np.ndarray) -> np.ndarray:
    """Returns `(5, channels)`: the count, minimum, maximum, mean and variance of each channel."""
    rows = part.reshape(-1, part.shape[-1])
    step, blocks = max(1, _BLOCK_VALUES // rows.shape[1]), []
    for start in range(0, len(rows), step):
        x = np.array(rows[start : start + step].T, float, order="C")
        blocks.append([np.full(len(x), x.shape[1]), x.min(1), x.max(1), x.mean(1), x.var(1)])
    return merge(np.array(blocks)) if blocks else np.zeros((5, part.shape[-1]))


def merge(parts: Iterable[np.ndarray]) -> np.ndarray:
    """Returns what `measure` would for a whole, from what it has returned for the parts."""
    counts, lows, highs, means, variances = np.stack([x for x in parts if x[0].any()], axis=1)
    mean = np.average(means, 0, counts)
    variance = np.average(variances + (means - mean) ** 2, 0, counts)
    return np.stack([counts.sum(0), lows.min(0), highs.max(0), mean, variance])


def prepare(part: np.ndarray, whole: np.ndarray | None) -> np.ndarray:
    """Returns a part as float32, and standardised if the `whole` volume's `measure` is given."""
    prepared = np.array(part, np.float32)
    if whole is not None:
        _, low, high, mean, variance = whole
        varies = high - low > CONSTANT_WITHIN * abs(high)
        prepared -= mean
        prepared *= varies / np.sqrt(np.where(varies, variance, 1))
    return prepared


def call_prepared(model: ReversibleNet, x: tf.Tensor) -> tf.Tensor:
    """Calls a model on what `prepare` has returned, with a batch axis."""
    return model._network(x, Lift(model.lift, False, None))  # noqa: SLF001


def check_model(model: keras.Model, name: str) -> None:
    """Refuses a model that may look at its whole input in ways that `name` does not know."""
    if type(model).call not in (ReversibleNet.call, Segmenter.call):
        raise ValueError(
            f"{name} takes a ReversibleNet or a Segmenter without a `call` of its own, since it "
            f"must know how far the model looks. Received: {type(model).__name__}"
        )
    if getattr(model, "pipeline", None):
        raise ValueError(
            f"{name} takes a network alone, but this model also resizes its input, as all do that "
            "`blr-keras train` saves. Use `blr-keras train --shard --init_from`."
        )
    if model.padding_value is not None:
        raise ValueError(
            f"{name} takes one volume, which needs no padding. Set `model.padding_value = None`."
        )


def scale_box(box: Box, model: keras.Model) -> Box:
    """Returns the box of a model's output for one of its input that starts at whole strides."""
    channels = _find_input_shape(model)[-1]

    def scale(corner: Sequence[int]) -> Sequence[int]:
        return model.compute_output_shape((1, *corner, channels))[1:-1]

    return tuple(map(slice, scale([x.start for x in box]), scale([x.stop for x in box])))


def _find_input_shape(model: keras.Model) -> tuple[int | None, ...]:
    if isinstance(model, ReversibleNet):
        return (None,) * (model.input_spec.ndim - 1) + (model.input_spec.axes[-1],)
    shape = getattr(model, "input_shape", None)
    if not isinstance(shape, tuple) or len(shape) < 3 or any(shape[1:-1]):
        raise ValueError(
            "The model needs one input with free spatial sizes, such as "
            f"keras.Input([None, None, None, 1]). Its input's shape: {shape}"
        )
    return shape
