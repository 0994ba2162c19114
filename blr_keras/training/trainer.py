"""From opened inputs and labels to a trained model: the part that `train` and `segment` share."""

import copy
import dataclasses
import functools
import itertools
import math
import statistics
import time
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from blr_keras.data import Labels, Source, require_memory
from blr_keras.errors import InputError
from blr_keras.models.architecture import Architecture
from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline import devices, scene
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.saved import SavedPipeline, frozen
from blr_keras.training import budget, classifier, networks, out_of_memory, sizing
from blr_keras.training.examples import clips
from blr_keras.training.examples.edge_sampler import EdgeSampler, Outlined
from blr_keras.training.loop import callbacks, phases
from blr_keras.training.loop.state import Checkpoint, RunState
from blr_keras.training.settings import Settings

_LEAST_SHRINK = 1.25  # Nearer to the input's own size, a fine stage has nothing to add.
# Of a trial's error, this share is left after the rest of the training and the later stages.
_ERROR_LEFT = 0.4


class Trainer:
    """Settles the working size and loads the data; `fit` then trains.

    All inputs have the same channels, and all labels the same axis and label map.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        labels: Sequence[Labels],
        settings: Settings,
        start: Segmenter | None = None,
    ) -> None:
        self._sources, self._labels, self._start = sources, labels, start
        self._axis, self.settings = labels[0].axis, settings
        self._recipe, classes = settings.chosen_recipe, len(labels[0].label_map.ids)
        self.settings = self._settled(self._following_start(settings))
        grid, is_colour = sizing.grid(self.settings.size, self._axis), sources[0].shape[-1] == 3
        grid = dataclasses.replace(grid, flow_area=self._recipe.flow_area or grid.flow_area)
        require_memory(
            sum(grid.host_bytes(source.shape, classes) for source in sources),
            f"Holding {sources[0].path} at the working size",
            "Lower --size, or take fewer frames with --max_frames.",
        )
        features = classifier.load(settings.features, classes) if settings.features else None
        self.pipeline = SavedPipeline(
            grid,
            labels[0].label_map,
            views=self._recipe.views,
            mirror=is_colour and self._recipe.mirrors,
            follows_motion=self._recipe.follows_motion,
            follows_edges=True,
            features=features,
        )
        scenes = [scene.of_source(source, grid) for source in sources]
        plain = [clips.labelled(s.images.stored(), x) for s, x in zip(scenes, labels, strict=True)]
        stand_ins = classifier.fit(features, scenes, plain) if features else [{}] * len(plain)
        self.scenes = [each.with_features(features) for each in scenes]
        self.clips = [
            clips.Clip(seen.working.stored(), clip.targets, shown, is_colour)
            for seen, clip, shown in zip(self.scenes, plain, stand_ins, strict=True)
        ]

    def fit(
        self,
        state: RunState,
        records: phases.Records,
        checkpoint: Checkpoint | None = None,
        strategy: tf.distribute.Strategy | None = None,
    ) -> Segmenter:
        """Trains every stage, and returns a float32 model for raw volumes, with no optimizer."""
        coarse = self.fit_coarse(state, records, checkpoint, strategy)
        finished, save = callbacks.snapshot(coarse, state), records.save
        records = dataclasses.replace(
            records,
            save=save and (lambda fine: save(dataclasses.replace(finished, fine=fine))),
            tensorboard=records.tensorboard and records.tensorboard / "fine",
        )
        fine = self.fit_fine(records, checkpoint and checkpoint.fine, strategy)
        return self.assembled(coarse, fine, state)

    def fit_coarse(
        self,
        state: RunState,
        records: phases.Records,
        checkpoint: Checkpoint | None = None,
        strategy: tf.distribute.Strategy | None = None,
    ) -> Segmenter:
        *_, channels = shape = self.clips[0].volume.shape
        design, origin = self._design(shape[1:3]), checkpoint or self._start
        if state.ranks:
            design = dataclasses.replace(design, rank=state.ranks[-1])
        model = networks.compiled(design, channels, self._recipe, self.settings, origin, strategy)

        def train(settings: Settings) -> None:
            # A model to start from may have seen the slices that a trial would leave out.
            phases.train(model, self.clips, settings, state, records, tries=not self._start)

        largest = np.max([clip.volume.shape[:3] for clip in self.clips], axis=0).tolist()
        self.settings = out_of_memory.going_on(train, self.settings, state, model, largest)
        return model

    def fit_fine(
        self,
        records: phases.Records,
        checkpoint: Checkpoint | None = None,
        strategy: tf.distribute.Strategy | None = None,
    ) -> Segmenter | None:
        """None if the recipe has no fine stage, or there are no edges or no pixels to gain."""
        start = SavedPipeline.of(self._start).fine if self._start else None
        recipe, phase = self._recipe.fine, self.settings.fine_phase(_replicas(strategy))
        if not recipe or not phase or not self._outlined:
            return start
        if not self.clips[0].is_colour:
            phase = dataclasses.replace(phase, augmentation=phase.augmentation.for_scans())
        classes = len(self.pipeline.label_map.ids)
        sampler = EdgeSampler(self._outlined, classes, phase, self.settings.seed)
        ranks, channels = (recipe.rank, recipe.rank), sampler.channels
        design = start.architecture if start else recipe.architecture(classes, channels, ranks)
        origin = checkpoint or start
        model = networks.compiled(design, channels, recipe, self.settings, origin, strategy)
        state = checkpoint.state if checkpoint else RunState({}, {})
        phases.train_fine(model, sampler, state, records)
        return frozen(model)

    def assembled(self, coarse: Segmenter, fine: Segmenter | None, state: RunState) -> Segmenter:
        error = SavedPipeline.of(self._start).expected_error if self._start else None
        if state.trial_scores:
            error = _ERROR_LEFT * (1 - statistics.median(state.trial_scores))
        return dataclasses.replace(self.pipeline, fine=fine, expected_error=error).around(coarse)

    def within(self, seconds: float) -> Settings:
        """The settings with as many steps as fit in that time, by a timed sample."""
        started, brief = time.monotonic(), copy.copy(self)
        brief.settings = dataclasses.replace(self.settings, steps=budget.TIMED_STEPS)
        coarse, fine = budget.Pace(), budget.Pace()
        brief.fit_coarse(RunState({}, {}), phases.Records(extra=[coarse]))
        brief.fit_fine(phases.Records(extra=[fine]))
        sample = budget.Sample(coarse.seconds, fine.seconds, time.monotonic() - started)
        steps = budget.steps_within(seconds, sample, self.settings, self.shapes)
        return dataclasses.replace(brief.settings, steps=steps, minutes=None)

    @property
    def shapes(self) -> budget.Inputs:
        pairs = zip(self.clips, self._sources, strict=True)
        return [(clip.volume.shape[:3], math.prod(source.shape[:3])) for clip, source in pairs]

    @property
    def has_fine_stage(self) -> bool:
        return bool(self._recipe.fine and self._outlined)

    @functools.cached_property
    def _outlined(self) -> list[Outlined]:
        found = []
        for seen, clip, labels in zip(self.scenes, self.clips, self._labels, strict=True):
            pixels = next(iter(labels.slices.values())).size
            shrink = math.sqrt(pixels / math.prod(clip.volume.shape[1:3]))
            if shrink >= _LEAST_SHRINK and labels.whole:
                found.append(Outlined.of(seen.sharp, labels, shrink))
        return [each for each in found if each.edges]

    def _design(self, plane: Sequence[int]) -> Architecture:
        if self._start:
            return self._start.architecture
        source = self._sources[0]
        spacing = [1.0] * 3
        if source.spacing:
            turned = Grid(self._axis).slices_first
            sizes, spacing = turned(source.shape), list(turned(source.spacing))
            if plane != tuple(sizes[1:]):
                spacing[1:] = [spacing[i] * sizes[i] / plane[i - 1] for i in (1, 2)]
        classes, settings = len(self._labels[0].label_map.ids), self.settings
        return self._recipe.architecture(
            classes, source.shape[-1], settings.rank_range, spacing, settings.block
        )

    def _following_start(self, settings: Settings) -> Settings:
        """Checks that the model to start from suits the run, and takes over its working size."""
        if not self._start:
            return settings
        networks.check_start(self._start, self._sources[0], settings)
        saved = SavedPipeline.of(self._start)
        if saved.grid.axis != self._axis:
            raise InputError(
                f"--init_from was trained on slices of axis {saved.grid.axis}, but these labels "
                f"are on axis {self._axis}. Pass --label_axis={saved.grid.axis}."
            )
        if settings.size == "auto" and saved.grid.size:
            return dataclasses.replace(settings, size=saved.grid.size)
        return settings

    def _settled(self, settings: Settings) -> Settings:
        shapes = [Grid(self._axis).slices_first(source.shape) for source in self._sources]
        problem = sizing.Problem(
            depth=max(shape[0] for shape in shapes),
            native=max((shape[1:3] for shape in shapes), key=math.prod),
            design=self._design,
            survival=lambda size: min(clips.survival(each, size) for each in self._labels),
            detail=lambda size: clips.detail(self._some_labelled_slices, size),
        )
        device = sizing.Device(devices.memory(), devices.operations_per_second(), devices.kind())
        settled = sizing.choose(settings, problem, device)
        sizing.explain(settings, settled, problem)
        return dataclasses.replace(settled, recipe=settings.recipe_name)

    @functools.cached_property
    def _some_labelled_slices(self) -> list[np.ndarray]:
        indices = sorted(self._labels[0].slices)
        chosen = indices[:: -(-len(indices) // 4)]
        slices = itertools.islice(scene.slices_of(self._sources[0], self._axis), chosen[-1] + 1)
        return [np.array(image) for index, image in enumerate(slices) if index in chosen]


def _replicas(strategy: tf.distribute.Strategy | None) -> int:
    return strategy.num_replicas_in_sync if strategy else 1
