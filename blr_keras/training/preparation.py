"""Bringing cases to the forms that their patches are drawn from."""

import dataclasses
import functools
import math
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from blr_keras.data import Labels
from blr_keras.data.labels.packed import as_volume
from blr_keras.imaging.resample import resize_array
from blr_keras.pipeline import prediction
from blr_keras.pipeline.carried import CarriedLabels
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.scene import Scene, SlicesOnDemand, from_source
from blr_keras.pipeline.slices import Stream
from blr_keras.pipeline.spool import Spool
from blr_keras.training import classifier
from blr_keras.training.case import Case
from blr_keras.training.recipe import Near
from blr_keras.training.sampling import locations
from blr_keras.training.sampling.arrays import Array, Box, OnDisk, OneHot, SomeSlices, read_slice
from blr_keras.training.sampling.sampler import PreparedCase

_LEAST_GUESS_SCALE = 2.0  # A coarse network errs by a pixel or two, however fine its grid.
_LONG_INPUT_VALUES, _FEW_SLICES = 2**29, 256


class TrainingData:
    """The cases of a run on one grid. Each form of a case is made once, when it is asked for.

    Args:
        cases: They all have labels, and one label map.
        grid: Where the coarse network works.
        features: The `--features`, if any. Their classifier is fitted to the labels at once.

    Attributes:
        scenes: By number, the cases that are kept whole, for their predictions to use again.
        features: The layer of pretrained features, if there is one.
        taught: By number, the labels as a teacher has carried them, for the cases that have one.
    """

    def __init__(self, cases: Sequence[Case], grid: Grid, features: str | None = None) -> None:
        self.cases, self.grid = cases, grid
        self.scenes: dict[int, Scene[Stream]] = {}
        self.features = None
        self.taught: dict[int, CarriedLabels] = {}
        self._classes = len(cases[0].labels.label_map.ids)
        self._out_of_fold: list[dict[int, np.ndarray]] = [{} for _ in cases]
        self._prepared: dict[tuple[int, Near], PreparedCase] = {}
        self._carried: dict[int, list[CarriedLabels]] = {}
        if features:
            self.features = classifier.load_feature_layer(features, self._classes)
            scenes = list(map(self.keep_scene, range(len(cases))))
            soft_labels = [self._soften(number) for number in range(len(cases))]
            self._out_of_fold = classifier.fit(self.features, scenes, soft_labels)
            self.scenes = {i: scene.with_features(self.features) for i, scene in enumerate(scenes)}

    def prepare(self, number: int, near: Near) -> PreparedCase:
        """Returns a case in the form for sampling `near` its labelled slices, classes or edges."""
        if (number, near) not in self._prepared:
            make = {
                Near.LABELLED_SLICES: self._prepare_slices,
                Near.CLASSES: self._prepare_volume,
                Near.BOUNDARIES: self._prepare_boundaries,
            }[near]
            self._prepared[number, near] = make(number)
        return self._prepared[number, near]

    def carry_labels(self, number: int) -> list[CarriedLabels]:
        """Returns a case's labels as every way but the network carries them to all its slices."""
        if number not in self._carried:
            labels, scene = self.cases[number].labels, self.keep_scene(number)
            self._carried[number] = prediction.carry_labels(labels, scene, self.taught.get(number))
        return self._carried[number]

    def _prepare_slices(self, number: int) -> PreparedCase:
        """Of a long input, only the labelled slices are prepared until the others are needed."""
        case, known = self.cases[number], self._out_of_fold[number]
        is_long = math.prod(case.source.shape) >= _LONG_INPUT_VALUES and not self.grid.axis
        if not is_long or number in self.scenes or len(case.labels.slices) > _FEW_SLICES:
            image = self.keep_scene(number).network_input.stored()
            return label_slices(SomeSlices(known, image), self._soften(number))
        on_demand = SlicesOnDemand(case.source, self.grid)
        known = {index: read_slice(on_demand, index) for index in case.labels.slices}
        rest = _UntilKept(on_demand, lambda: self.scenes.get(number))
        return label_slices(SomeSlices(known, rest), self._soften(number))

    def _prepare_volume(self, number: int) -> PreparedCase:
        """The labels keep their own resolution, so that downsampling drops no labelled slice."""
        case, folder = self.cases[number], Path(self._folder.name)
        scene = from_source(case.source, self.grid)
        image = OnDisk.write(folder / f"image {number}.npy", scene.network_input.to_array())
        classes = scene.regridding.reorient(as_volume(case.labels, case.source.shape))
        soft_labels = OneHot(OnDisk.write(folder / f"classes {number}.npy", classes), self._classes)
        where = locations.near_classes(classes, image.shape)
        return PreparedCase(image, soft_labels, where, self.grid.voxel_size)

    def _prepare_boundaries(self, number: int) -> PreparedCase:
        """Stacks the slices that have whole masks, at full size."""
        case, slices = self.cases[number], self.keep_scene(number).standardized
        masks = locations.pick_whole_masks(case.labels)
        images = Spool(image for index, image in enumerate(slices) if index in masks)
        return PreparedCase(
            images,
            OneHot(Spool(masks.values(), dtype=None), self._classes),
            locations.near_boundaries(masks.values(), images.shape),
            guess_scale=max(self.grid.measure_downsampling(case.source.shape), _LEAST_GUESS_SCALE),
        )

    def keep_scene(self, number: int) -> Scene[Stream]:
        """Returns a case's scene, and keeps it in `scenes`."""
        if number not in self.scenes:
            self.scenes[number] = from_source(self.cases[number].source, self.grid)
        return self.scenes[number]

    def _soften(self, number: int) -> dict[int, np.ndarray]:
        case = self.cases[number]
        return soften(case.labels, self.grid.shape(case.source.shape)[1:])

    @functools.cached_property
    def _folder(self) -> tempfile.TemporaryDirectory:
        return tempfile.TemporaryDirectory()


@dataclasses.dataclass(frozen=True)
class _UntilKept:
    """An image that is prepared as it is read, until its whole scene has been."""

    on_demand: Array
    get_scene: Callable[[], Scene[Stream] | None]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.on_demand.shape

    def __getitem__(self, box: Box) -> np.ndarray:
        scene = self.get_scene()
        return (scene.network_input.stored() if scene else self.on_demand)[box]


def soften(labels: Labels, size: Sequence[int]) -> dict[int, np.ndarray]:
    """Returns the soft labels of each labelled slice at the working `size`, by ascending index."""
    classes = np.arange(len(labels.label_map.ids))
    return {
        i: resize_array(labels.slices[i][..., None] == classes, size) for i in sorted(labels.slices)
    }


def label_slices(image: Array, soft_labels: Mapping[int, np.ndarray]) -> PreparedCase:
    """Returns a case for sampling near the slices of an image that have `soft_labels`."""
    depth = image.shape[0]
    return PreparedCase(
        image,
        SomeSlices.among_zeros(soft_labels, depth),
        locations.NearLabelledSlices(soft_labels, depth),
        has_outlines=max(each.sum(axis=-1).mean() for each in soft_labels.values()) > 0.5,
    )
