"""Predicting an input from a file or an array, and giving the result back along its own axes."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from blr_keras.data import Labels, Source, require_memory, require_temporary_space
from blr_keras.data.formats.source import FEWER_FRAMES, format_shape
from blr_keras.errors import InputError
from blr_keras.evaluation import suggest
from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline import outlines, stages
from blr_keras.pipeline.carried import CarriedLabels
from blr_keras.pipeline.clean_up import Cleaned, CleanUp
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.regrid import Regridding
from blr_keras.pipeline.saved import SavedPipeline
from blr_keras.pipeline.scene import Scene, from_source
from blr_keras.pipeline.slices import Stream
from blr_keras.pipeline.spool import Spool
from blr_keras.pipeline.windows import Windows


@dataclasses.dataclass(frozen=True)
class Prediction:
    """The result for one input, in each form that the writers and the scores need.

    Attributes:
        slices: Class probabilities at full size. Each pass over them computes them anew.
        axis: The input's axis along which those are slices.
        expected_errors: For each slice, the 1 - J that validation lets one expect, if it tells.
        clean_up: The last stage, which takes the masks. The probabilities stay as they are.
        on_slice: Called with how many of the masks are done, and how many there are.
    """

    slices: Stream
    axis: int
    expected_errors: np.ndarray | None = None
    clean_up: Callable[[Spool], Cleaned] = Cleaned
    on_slice: Callable[[int, int], None] | None = None

    def probabilities(self) -> Iterator[np.ndarray]:
        """Yields the probabilities of the input's frames, the slices of its first axis."""
        return iter(self._to_frames(self.slices))

    def frames(self) -> Iterator[np.ndarray]:
        """Yields the class indices of the input's frames."""
        with_channel = Stream(len(self.masks), lambda: (mask[..., None] for mask in self.masks))
        return (frame[..., 0] for frame in self._to_frames(with_channel))

    def classes(self) -> np.ndarray:
        """Returns the class indices of the whole input, in memory."""
        require_memory(math.prod(self.masks.shape), "Holding the masks", FEWER_FRAMES)
        return np.moveaxis(self.masks[:], 0, self.axis)

    @property
    def masks(self) -> Spool:
        """The class indices, as slices of `axis`."""
        return self.cleaned.masks

    @functools.cached_property
    def cleaned(self) -> Cleaned:
        """Those masks, with what the clean-up has done to them."""
        return self.clean_up(self._masks_and_uncertain_areas[0])

    def uncertainty(self) -> np.ndarray:
        """Returns for each slice the 1 - J that the model's own probabilities imply."""
        return suggest.uncertainty(self._masks_and_uncertain_areas[1])

    def _to_frames(self, slices: Stream) -> Stream:
        return slices.reoriented(np.argsort(Grid(self.axis).slices_first((0, 1, 2))).tolist(), ())

    @functools.cached_property
    def _masks_and_uncertain_areas(self) -> tuple[Spool, list[np.ndarray]]:
        """Both come from one pass, since a pass runs the later stages again."""
        areas: list[np.ndarray] = []

        def decide(plane: np.ndarray) -> np.ndarray:
            areas.append(suggest.uncertain_areas(plane))
            if self.on_slice:
                self.on_slice(len(areas), len(self.slices))
            return plane.argmax(axis=-1).astype(np.min_scalar_type(plane.shape[-1]))

        return Spool(map(decide, self.slices), dtype=None), areas


def carry_labels(
    labels: Labels | None, scene: Scene[Stream], taught: CarriedLabels | None = None
) -> list[CarriedLabels]:
    """Returns what is mixed into a prediction: any whole masks interpolated, and any teacher's."""
    carried = [outlines.interpolate_best(labels, scene.motion)] if labels and labels.whole else []
    return [*carried, taught] if taught else carried


def estimate_errors(
    network_error: float | None, carried: Sequence[CarriedLabels], depth: int
) -> np.ndarray | None:
    """Returns `Prediction.expected_errors`: on each slice, the least of all that is mixed."""
    if network_error is None:
        return None
    return np.nanmin([np.full(depth, network_error), *(each.errors for each in carried)], axis=0)


def check_input(model: Segmenter, source: Source) -> None:
    """Refuses an input whose axes or channels are not those that the model takes."""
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
    """Predicts any number of inputs with one model.

    Args:
        model: With or without a pipeline.
        window: The slices to take at a time, if not as many as fit.
        clean_up: What to do to the masks, if not the default.
    """

    def __init__(
        self, model: Segmenter, window: int | None = None, clean_up: CleanUp | None = None
    ) -> None:
        self.saved, self.channels = SavedPipeline.of(model), model.input_spec.axes[-1]
        self._model, self._window, self.clean_up = model, window, clean_up or CleanUp()

    def __call__(
        self,
        source: Source,
        labels: Labels | None = None,
        propagates: bool | None = None,
        scene: Scene[Stream] | None = None,
        taught: CarriedLabels | None = None,
        windows: Windows | None = None,
    ) -> Prediction:
        """Predicts one input.

        Args:
            source: The input.
            labels: Any of its labels, in the model's classes, and on the grid's `label_axis`.
            propagates: Whether to propagate from slice to slice, if not as the model's recipe does.
            scene: The input as training has prepared it, if it has.
            taught: The labels as a teacher has carried them to every slice, if one has.
            windows: Who predicts any tiles, and where they are kept. Its `length` is not used.
        """
        scene = scene or self.prepare(source)
        windows = dataclasses.replace(windows or Windows(), length=self._window)
        axis = labels.axis if labels else self.saved.grid.axis
        propagates = self.saved.propagates if propagates is None else propagates
        carried = carry_labels(labels if propagates else None, scene, taught)
        steps = self._stages.build(axis, windows.predict, labels, propagates, carried)
        slices = stages.run(steps, scene)
        errors = estimate_errors(self.saved.expected_error, carried, len(scene.images))
        learnt = self.saved.speck_sizes
        return Prediction(
            slices, axis, errors, lambda x: self.clean_up.apply(x, source, axis, labels, learnt)
        )

    @functools.cached_property
    def _stages(self) -> stages.StageBuilder:
        return stages.StageBuilder(self._model)

    def prepare(self, source: Source) -> Scene[Stream]:
        """Checks that the model can take an input, and brings that to its grid."""
        check_input(self._model, source)
        grid = self.saved.grid
        regridding = Regridding.for_source(source, grid)
        shape = (*(regridding.resampled_shape or source.shape[:3]), source.shape[-1])
        classes, reorients = len(self.saved.label_map.ids), not regridding.keeps_axes
        require_temporary_space(
            grid.temporary_bytes(shape, classes, self.saved.propagates, reorients),
            f"Predicting {source.path} on the model's grid ({format_shape(regridding.shape)})",
            "check the spacing that the file states, or give --max_frames",
        )
        return from_source(source, grid).with_features(self.saved.features)
