"""Predicting an input from a file or an array, and giving the result back along its own axes."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from absl import logging

from blr_keras.data import (
    LabelRules,
    Labels,
    MaskSet,
    Source,
    merge_label_maps,
    read_labels,
    require_memory,
    require_temporary_space,
)
from blr_keras.data.disk_cache import DiskCache
from blr_keras.data.formats.source import FEWER_FRAMES, format_shape
from blr_keras.data.labels.packed import packed
from blr_keras.data.labels.time_points import pair_with_times
from blr_keras.errors import InputError
from blr_keras.evaluation import suggest
from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline import instances, outlines, shape, stages, views
from blr_keras.pipeline.clean_up import CERTAIN, Cleaned, CleanUp
from blr_keras.pipeline.coarse import Coarse
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.model import Pipeline, TrainedModel
from blr_keras.pipeline.prepared_input import PreparedInput, from_source
from blr_keras.pipeline.propagated import PropagatedLabels
from blr_keras.pipeline.regrid import Regridding
from blr_keras.pipeline.slices import Stream
from blr_keras.pipeline.windows import Windows

TEACHER_TAKES_CLASSES = (
    "--teacher tracks classes, and these labels are instances. Leave it out, or pass "
    "--label_kind=classes."
)
_NO_OBJECT = 0.25  # Confidences below this are stored as 0, which compresses.
_THICKER = 3  # An input whose slices are this many times as far apart gets no side views.
_UNFAMILIAR = (
    "%s is unlike the data that the model was trained on: %s. Check its masks. If they are poor, "
    "label a few of its slices and train on those too."
)
_LACKS_RECORD = (
    "This model is from an earlier release, and does not record %s. It is right only on inputs "
    "that are like its training data in that. Train it again to lift this limit."
)

Teach = Callable[[Labels, PreparedInput[Stream]], PropagatedLabels | None]


@dataclasses.dataclass(frozen=True)
class Prediction:
    """The result for one input, in each form that the writers and the scores need.

    Attributes:
        slices: Class probabilities at full size. Each pass over them computes them anew.
        axis: The input's axis along which `slices` run.
        expected_errors: For each slice, the 1 - J that validation lets one expect, if it tells.
        clean_up: The last stage. It takes the masks and their confidences.
        on_slice: Called with how many of the masks are done, and how many there are.
        separate: For instances, it returns the objects' numbers, which the masks then hold.
        is_unfamiliar: Whether the input is far from all that the model was trained on.
    """

    slices: Stream
    axis: int
    expected_errors: np.ndarray | None = None
    clean_up: Callable[[DiskCache, DiskCache], Cleaned] = lambda masks, _: Cleaned(masks)
    on_slice: Callable[[int, int], None] | None = None
    is_unfamiliar: bool = False
    separate: Callable[[], DiskCache] | None = None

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
    def masks(self) -> DiskCache:
        """The class indices, as slices of `axis`."""
        return self.cleaned.masks

    @functools.cached_property
    def cleaned(self) -> Cleaned:
        """The masks, with what the clean-up has done to them."""
        masks, confidences, _ = self._decisions
        return self.clean_up(self.separate() if self.separate else masks, confidences)

    def uncertainty(self) -> np.ndarray:
        """Returns for each slice the 1 - J that the model's own probabilities imply."""
        return suggest.uncertainty(self._decisions[2])

    def _to_frames(self, slices: Stream) -> Stream:
        return slices.reoriented(np.argsort(Grid(self.axis).slices_first((0, 1, 2))).tolist(), ())

    @functools.cached_property
    def _decisions(self) -> tuple[DiskCache, DiskCache, list[np.ndarray]]:
        """Masks, confidences and uncertain areas, from one pass: each runs the later stages."""
        confidences, areas = DiskCache((), np.uint8, pack_all=True), list[np.ndarray]()

        def decide(plane: np.ndarray) -> np.ndarray:
            areas.append(suggest.uncertain_areas(plane))
            if self.on_slice:
                self.on_slice(len(areas), len(self.slices))
            best = plane[..., 1:].max(axis=-1, initial=0).clip(max=1)
            confidences.extend([np.rint(CERTAIN * best) * (best > _NO_OBJECT)])
            return plane.argmax(axis=-1).astype(np.min_scalar_type(plane.shape[-1]))

        return DiskCache(map(decide, self.slices), dtype=None), confidences, areas


def propagate_labels(
    labels: Labels | None,
    prepared: PreparedInput[Stream],
    teacher_masks: PropagatedLabels | None = None,
) -> list[PropagatedLabels]:
    """Returns what is mixed into a prediction: interpolated outlines, and any teacher's masks.

    Args:
        labels: The input's labels, with its own axes, if they are to be interpolated.
        prepared: The input.
        teacher_masks: The teacher's masks, if there are any.
    """
    found, regridding = [teacher_masks], prepared.regridding
    if labels and labels.whole:
        found.insert(
            0, outlines.interpolate_best(regridding.labels_to_grid(labels), prepared.motion)
        )
    if labels and views.has_several_axes(labels):
        planes = views.list_planes(labels, regridding)
        found.append(shape.fit(planes, regridding, len(labels.label_map.ids)))
    return [each for each in found if each]


def estimate_errors(
    network_error: float | None, propagated: Sequence[PropagatedLabels], depth: int
) -> np.ndarray | None:
    """Returns `Prediction.expected_errors`: on each slice, the least of all that is mixed."""
    if network_error is None:
        return None
    return np.nanmin([np.full(depth, network_error), *(x.errors for x in propagated)], axis=0)


def check_input(model: Segmenter, source: Source) -> None:
    """Refuses an input whose axes or channels are not those that the model takes."""
    axes, channels = model.input_spec.ndim - 2, model.input_spec.axes[-1]
    if axes != 3:
        raise InputError(
            f"The model has {axes} spatial axes, and the commands need 3. Use it in Python."
        )
    if getattr(getattr(model, "loss", None), "multi_label", False):
        raise InputError(
            "The model was trained with multi_label=True, and masks hold only one class for each "
            "voxel. Use `blr.predict_tiled`, or its export."
        )
    if channels != source.shape[-1]:
        raise InputError(
            f"The model takes {channels} channels, but {source.path} has {source.shape[-1]}. Give "
            "it data of the kind that it was trained on."
        )


@dataclasses.dataclass(frozen=True)
class Predictor:
    """Predicts any number of inputs with one model, which it traces only once.

    Attributes:
        model: A trained model, or any `Segmenter` of three spatial axes.
        window: Number of slices to take at a time, if not as many as fit.
        clean_up: What to do to the masks.
        propagates: Whether to propagate from slice to slice. By default, an input with labels is
            propagated wherever the model allows it, and any other as the model's recipe says.
        on_slice: Called with how many of an input's masks are done, and how many there are.
    """

    model: Segmenter
    window: int | None = None
    clean_up: CleanUp = dataclasses.field(default_factory=CleanUp)
    propagates: bool | None = None
    on_slice: Callable[[int, int], None] | None = None

    def __post_init__(self) -> None:
        if self.propagates:
            self._require_slices("follow")
        grid = self.pipeline.grid
        if isinstance(self.model, TrainedModel) and grid.standardize and not grid.intensities:
            lacking = "" if grid.label_axis is None else "orientation, scale or "
            logging.warning(_LACKS_RECORD, f"the {lacking}intensities that it saw")

    def __call__(
        self,
        source: Source,
        labels: Labels | None = None,
        prepared: PreparedInput[Stream] | None = None,
        teacher: Teach | None = None,
        windows: Windows | None = None,
    ) -> Prediction:
        """Predicts one input.

        Args:
            source: The input.
            labels: Any labels of the input, as `read_labels` returns them.
            prepared: The input as training has prepared it, if it has.
            teacher: Gives a teacher's masks for the labels and the prepared input.
            windows: Who predicts any tiles, and where they are kept. Its `length` is not used.
        """
        pipeline, propagates = self.pipeline, self.propagates
        if teacher:
            self._require_slices("teacher")
        are_instances = pipeline.label_map.is_instances
        if teacher and are_instances:
            raise InputError(TEACHER_TAKES_CLASSES)
        if propagates is None:
            can_propagate = pipeline.grid.label_axis is not None and not are_instances
            propagates = can_propagate if labels else pipeline.propagates
        drawn, labels = labels, labels and instances.to_targets(labels)
        prepared = prepared or self._prepare(source, labels)
        regridding, has_slices = prepared.regridding, pipeline.grid.label_axis is not None
        on_grid = regridding.labels_to_grid(labels) if labels and has_slices else None
        teacher_masks = teacher(on_grid, prepared) if teacher and on_grid else None
        propagated = propagate_labels(labels if propagates else None, prepared, teacher_masks)
        later = pipeline.build_stages(labels=on_grid, propagates=propagates, propagated=propagated)
        slices = self._predict_coarse(prepared, windows or Windows())
        if are_instances and has_slices and source.geometry.spacing:
            slices = instances.smooth(slices, regridding.slice_distance)
        slices = stages.run(later, slices, prepared)
        axis = labels.axis if labels else regridding.order[0] if has_slices else 0
        slices = regridding.to_input(slices, axis)
        errors = estimate_errors(pipeline.expected_error, propagated, len(prepared.images))
        oddity = prepared.match.describe_oddity() if prepared.match else ""
        if oddity:
            logging.warning(_UNFAMILIAR, source.path, oddity)
        slices, separate = _enforce_labels(slices, labels) if labels else slices, None
        if are_instances:
            depths, errors = slices.cached(), None  # Validation has scored the depth classes.
            slices = Stream(len(depths), lambda: map(instances.merge_depths, depths))
            separate = functools.partial(instances.separate, depths, source, axis, drawn)
        return Prediction(
            slices,
            axis,
            None if errors is None else errors[regridding.grid_slices],
            lambda masks, sure: self.clean_up.apply(
                masks, source, axis, drawn, sure, are_instances
            ),
            self.on_slice,
            bool(oddity),
            separate,
        )

    def read_labels(
        self, masks: Path | MaskSet, volumes: Sequence[Source], rules: LabelRules
    ) -> dict[int, Labels]:
        """Reads an input's masks on the model's axis, and in the model's classes.

        Returns:
            The labels of each of the input's `volumes` that has any, by its place among them.
        """
        paired, labels = pair_with_times(masks, volumes, rules), {}
        grid = self.pipeline.grid
        axis = None if grid.label_axis is None else Regridding.for_source(volumes[0], grid).order[0]
        rules = dataclasses.replace(rules.for_model(self.pipeline.label_map), axis=axis)
        for time in list(paired):  # Popped, since a set of masks holds all that it has read.
            read = read_labels(paired.pop(time), volumes[time], rules, require_two=False)
            (read,) = merge_label_maps([read], self.pipeline.label_map)
            labels[time] = packed(read) if len(volumes) > 1 else read
        return labels

    @functools.cached_property
    def pipeline(self) -> Pipeline:
        """All that the model holds beside its coarse network."""
        return Pipeline.of(self.model)

    @functools.cached_property
    def _coarse(self) -> Coarse:
        return self.pipeline.make_coarse(self.model)

    def _predict_coarse(self, prepared: PreparedInput[Stream], windows: Windows) -> Stream:
        """Returns the mean of the model's views, or the main one if the slices are too thick."""

        def predict_view(slices: Stream, view: int) -> Stream:
            folder = windows.folder and windows.folder / str(view)
            return Windows(self.window, windows.workers, folder).predict(self._coarse, slices)

        regridding, usual = prepared.regridding, self.pipeline.grid.slice_distance or 1
        is_thick = regridding.slice_distance > _THICKER * usual or regridding.shape[0] < _THICKER
        chosen = [views.MAIN] if is_thick else self.pipeline.views
        return views.predict(predict_view, prepared.network_input, chosen, regridding)

    def _require_slices(self, flag: str) -> None:
        if self.pipeline.grid.label_axis is None:
            raise InputError(f"This model looks across the slices itself. Leave out --{flag}.")

    def _prepare(self, source: Source, labels: Labels | None) -> PreparedInput[Stream]:
        """Checks that the model can take an input, and brings that input to the model's grid."""
        check_input(self.model, source)
        pipeline, grid = self.pipeline, self.pipeline.grid
        regridding = Regridding.for_source(source, grid, labels)
        regridding.require_near_spacing(source, grid)
        sizes = (*grid.slices_back(regridding.shape), source.shape[-1])
        classes, reorients = instances.count_classes(pipeline.label_map), not regridding.keeps_axes
        require_temporary_space(
            grid.temporary_bytes(sizes, classes, pipeline.propagates, reorients),
            f"Predicting {source.path} on the model's grid ({format_shape(regridding.shape)})",
            "check the spacing that the file states, or give --max_frames",
        )
        prepared = from_source(source, grid, labels).without_padding(self.model.padding)
        return prepared.with_features(pipeline.features)


def _enforce_labels(probabilities: Stream, labels: Labels) -> Stream:
    """Gives each labelled voxel probability 1 for its class. Slices are of the labels' axis."""

    def slices() -> Iterator[np.ndarray]:
        for index, plane in enumerate(probabilities):
            if index in labels.slices:
                mask = labels.slices[index][..., None]
                plane = np.where(mask >= 0, mask == np.arange(plane.shape[-1]), plane)
            yield plane

    return Stream(len(probabilities), slices)
