"""Predicting the training cases in the middle of training, from a copy of the network's weights."""

import dataclasses
import functools
import statistics
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from blr_keras.data.disk_cache import DiskCache
from blr_keras.evaluation.measures import mean_jaccard
from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline import stages
from blr_keras.pipeline.coarse import Coarse
from blr_keras.pipeline.slices import Stream
from blr_keras.pipeline.windows import Windows
from blr_keras.training import pseudo_labels
from blr_keras.training.loop.state import RunState
from blr_keras.training.plan import TrainingPlan
from blr_keras.training.preparation import TrainingData
from blr_keras.training.recipe import Phase, PseudoLabels
from blr_keras.training.sampling.arrays import read_slice
from blr_keras.training.sampling.sampler import PreparedCase

_AUGMENTATIONS = 2  # Fewer than in the end, since propagation averages too.


class Labeller:
    """A second coarse network, which takes any of the first one's weights and is traced once."""

    def __init__(self, plan: TrainingPlan, data: TrainingData) -> None:
        self._plan, self._data = plan, data

    def load(self, weights: Sequence[np.ndarray]) -> Self:
        """Takes the weights that all later calls use."""
        self._coarse.network.set_weights(weights)
        return self

    def predict(self, number: int, indices: Sequence[int] | None = None) -> Stream:
        """Returns the probabilities of a case on the working grid, or only of some slices."""
        image, design = self._prepare(number).image, self._plan.coarse.architecture
        chosen = range(image.shape[0]) if indices is None else indices
        slices = Stream(len(chosen), lambda: (read_slice(image, index) for index in chosen))
        if design.is_flat:
            return self._coarse.predict(slices)
        return Windows().predict(self._coarse, slices)

    def score(self, masks: Mapping[int, Mapping[int, np.ndarray]]) -> float | None:
        """Returns the mean J on class indices that are given by case and by slice, if any count."""
        js: list[float | None] = []
        for number, by_index in masks.items():
            found = (plane.argmax(axis=-1) for plane in self.predict(number, list(by_index)))
            js += map(mean_jaccard, found, by_index.values())
        known = [j for j in js if j is not None]
        return statistics.fmean(known) if known else None

    def add_pseudo_labels(
        self, number: int, patches: PreparedCase, phase: Phase, state: RunState
    ) -> PreparedCase:
        """Returns a case with pseudo-labels, unless it needs none or the network has failed on it.

        Args:
            number: Which of the plan's cases it is.
            patches: That case, with the labels of the phase in hand.
            phase: The phase that will train on the pseudo-labels.
            state: What validation has found.
        """
        case = self._data.cases[number]
        if case.is_fully_labelled:
            return patches
        if phase.pseudo_labels is PseudoLabels.IMPROVED or self._plan.coarse.architecture.is_flat:
            self._data.keep_input(number)  # From here on, every slice is read, in any order.
        found = self.predict(number)
        if not (trust := pseudo_labels.measure_trust(patches, found)):
            return patches
        if phase.pseudo_labels is PseudoLabels.DISTILLED:
            return pseudo_labels.add_pseudo_labels(patches, found, trust)
        prepared, labels = self._data.inputs[number], self._data.labels[number]
        context = stages.Context(
            labels,
            propagates=True,
            propagated=self._data.propagate_labels(number),
            expected_error=state.estimate_error(),
            makes_pseudo_labels=True,
        )
        improved = stages.run(stages.build(self._plan.stages, context), found, prepared)
        slices = DiskCache(map(pseudo_labels.keep_confident, found, improved))
        positions = prepared.motion.positions
        nearest = pseudo_labels.pick_nearest(positions, labels.slices, phase.reach)
        corrections = pseudo_labels.measure_corrections(found, slices)[nearest]
        trust *= pseudo_labels.weigh_corrections(corrections)
        corrected = np.compress(corrections >= np.median(corrections), nearest).tolist()
        return pseudo_labels.add_pseudo_labels(patches, slices, trust, corrected)

    def _prepare(self, number: int) -> PreparedCase:
        return self._data.prepare(number, self._plan.coarse.near)

    @functools.cached_property
    def _coarse(self) -> Coarse:
        """At the largest rank, it serves every rank: the rows beyond that are zeros."""
        design = self._plan.coarse.architecture
        design = dataclasses.replace(design, rank=design.max_rank)
        network = Segmenter(**dataclasses.asdict(design), standardize=False, dtype="float32")
        network.build((None, None, None, None, self._prepare(self._plan.coarse.cases[0]).channels))
        return Coarse(network, design.total_stride(), _AUGMENTATIONS, self._plan.mirror)
