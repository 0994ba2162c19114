"""Predicting an input from a file or an array, and giving the result back along its own axes."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from itertools import chain

import numpy as np

from blr_keras.data import Labels, Source, require_memory
from blr_keras.data.formats.source import format_shape, stack
from blr_keras.errors import InputError
from blr_keras.evaluation import suggest
from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline import scene, stages, windows
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.regrid import Regridding
from blr_keras.pipeline.saved import SavedPipeline
from blr_keras.pipeline.scene import Scene
from blr_keras.pipeline.slices import Stream
from blr_keras.pipeline.spool import Spool
from blr_keras.pipeline.stages.tie import Pin, Tie


@dataclasses.dataclass(frozen=True)
class Prediction:
    """
    Attributes:
        slices: Class probabilities at full size, as slices of `axis`. Each pass computes them anew.
        expected_errors: For each slice, the 1 - J that left-out labels let one expect, if any do.
    """

    slices: Stream
    axis: int
    expected_errors: np.ndarray | None = None

    @classmethod
    def of(cls, row: Mapping[str, stages.Stage], seen: Scene[Stream], axis: int) -> "Prediction":
        tie = row.get("tie")
        errors = tie.expected_errors(seen) if isinstance(tie, Tie) else None
        return cls(stages.run(row, seen), axis, errors)

    def probabilities(self) -> Iterator[np.ndarray]:
        """The input's frames, which are the slices of its first axis."""
        return self._as_frames(iter(self.slices))

    def frames(self) -> Iterator[np.ndarray]:
        """The frames' class indices."""
        return self._as_frames(iter(self.masks))

    def classes(self) -> np.ndarray:
        return np.moveaxis(self.masks[:], 0, self.axis)

    @property
    def masks(self) -> Spool:
        """The slices' class indices."""
        return self._decided[0]

    def uncertainty(self) -> np.ndarray:
        """For each slice, the 1 - J of its objects by the model's own account."""
        return suggest.uncertainty(self._decided[1])

    @functools.cached_property
    def _decided(self) -> tuple[Spool, list[np.ndarray]]:
        uncertain_areas: list[np.ndarray] = []

        def decide(plane: np.ndarray) -> np.ndarray:
            uncertain_areas.append(suggest.uncertain_areas(plane))
            return plane.argmax(axis=-1).astype(np.min_scalar_type(plane.shape[-1]))

        return Spool(map(decide, self.slices), dtype=None), uncertain_areas

    def _as_frames(self, slices: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        if not self.axis:
            return slices
        first = next(slices)
        whole = stack(chain([first], slices), (len(self.slices), *first.shape), first.dtype)
        return iter(np.moveaxis(whole, 0, self.axis))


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


class Predictor:
    """Predicts any number of inputs with one model, whose coarse network it traces only once."""

    def __init__(self, model: Segmenter, window: int | None = None) -> None:
        self.saved, self.channels = SavedPipeline.of(model), model.input_spec.axes[-1]
        self._model, self._window, self._coarse = model, window, stages.coarse_of(model)

    def __call__(
        self,
        source: Source,
        labels: Labels | None = None,
        follows: bool | None = None,
        seen: Scene[Stream] | None = None,
    ) -> Prediction:
        """
        Args:
            labels: Any of this source's, in the model's label map and on its axis.
            follows: Whether to follow the motion between slices, if not as the model's recipe does.
            seen: The source as training has prepared it, if it has.
        """
        check_input(self._model, source)
        saved, grid = self.saved, self.saved.grid
        if grid.shrink:
            return self._as_a_whole(source, labels)
        if grid.axis and not seen:
            require_memory(
                grid.host_bytes(source.shape, len(saved.label_map.ids)),
                f"Turning {source.path} to the model's axis {grid.axis}",
                "Take fewer frames with --max_frames.",
            )
        window = windows.choose(self._model.architecture, grid.shape(source.shape), self._window)
        follows = saved.follows_motion if follows is None else follows
        row = stages.of_model(self._model, window, labels, follows, self._coarse)
        seen = seen or scene.of_source(source, grid).with_features(saved.features)
        return Prediction.of(row, seen, grid.axis)

    def _as_a_whole(self, source: Source, labels: Labels | None) -> Prediction:
        """A network that has learnt in 3D needs no following, and takes labels on any axis."""
        way, axis = Regridding(source, self.saved.grid), labels.axis if labels else 0
        require_memory(
            Grid().host_bytes((*way.shape, source.shape[-1]), len(self.saved.label_map.ids)),
            f"Holding {source.path} at the model's spacing ({format_shape(way.shape)})",
            "Check the spacing that the file states, or crop it.",
        )
        seen = scene.of_array(way.image(), self.saved.grid)
        window = windows.choose(self._model.architecture, way.shape, self._window)
        slices = way.back(self._coarse.in_windows(seen.working, window), axis)
        return Prediction(Pin(labels)(slices, seen) if labels else slices, axis)


def predict(
    model: Segmenter,
    source: Source,
    window: int | None = None,
    *,
    labels: Labels | None = None,
    follows: bool | None = None,
    seen: Scene[Stream] | None = None,
) -> Prediction:
    """`Predictor`, for one input."""
    return Predictor(model, window)(source, labels, follows, seen)
