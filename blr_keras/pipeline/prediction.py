"""Predicting an input from a file or an array, and giving the result back along its own axes."""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np

from blr_keras.data import Source, require_memory
from blr_keras.data.formats.source import stack
from blr_keras.errors import InputError
from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline import scene, stages, windows
from blr_keras.pipeline.saved import SavedPipeline
from blr_keras.pipeline.scene import Scene
from blr_keras.pipeline.slices import Stream


@dataclasses.dataclass(frozen=True)
class Prediction:
    """Class probabilities on the working grid and at full size, as slices of `axis`."""

    working: Stream
    full_size: Stream
    axis: int

    @classmethod
    def of(cls, row: Mapping[str, stages.Stage], seen: Scene[Stream], axis: int) -> "Prediction":
        *_, working, full_size = stages.run(row, seen)
        return cls(working, full_size, axis)

    def probabilities(self) -> Iterator[np.ndarray]:
        """The input's frames, which are the slices of its first axis."""
        if not self.axis:
            return iter(self.full_size)
        first = next(iter(self.full_size))
        whole = stack(self.full_size, (len(self.full_size), *first.shape), np.float32)
        return iter(np.moveaxis(whole, 0, self.axis))

    def frames(self) -> Iterator[np.ndarray]:
        """The frames' class indices."""
        for frame in self.probabilities():
            yield frame.argmax(axis=-1).astype(np.min_scalar_type(frame.shape[-1]))

    def classes(self) -> np.ndarray:
        return np.stack(list(self.frames()))

    def uncertainty(self) -> np.ndarray:
        """For each slice, the mean chance that a pixel's class is wrong, by the model's account."""
        return np.array([1 - plane.max(axis=-1).mean() for plane in self.working])


def check_input(model: Segmenter, source: Source) -> None:
    axes, channels = model.input_spec.ndim - 2, model.input_spec.axes[-1]
    if axes != 3:
        raise InputError(
            f"The model has {axes} spatial axes, and the commands need 3. Use it in Python."
        )
    if channels != source.shape[-1]:
        raise InputError(
            f"The model takes {channels} channels, but {source.path} has {source.shape[-1]}. Give "
            "it data of the kind that it was trained on."
        )


def predict(
    model: Segmenter, source: Source, window: int | None = None, seen: Scene[Stream] | None = None
) -> Prediction:
    """`seen` is the source as training has prepared it, if it has."""
    check_input(model, source)
    saved = SavedPipeline.of(model)
    grid = saved.grid
    if grid.axis and not seen:
        require_memory(
            grid.host_bytes(source.shape, len(saved.coding.ids)),
            f"Turning {source.path} to the model's axis {grid.axis}",
            "Take fewer frames with --max_frames.",
        )
    row = stages.of_model(
        model, windows.choose(model.architecture, grid.shape(source.shape), window)
    )
    seen = seen or scene.of_source(source, grid).with_features(saved.features)
    return Prediction.of(row, seen, grid.axis)
