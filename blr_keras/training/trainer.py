"""From opened inputs and labels to a trained model: the part that `train` and `segment` share."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from blr_keras.data import Labels, Source, require_memory
from blr_keras.errors import InputError
from blr_keras.layers.symmetric import KERNEL_SCALE
from blr_keras.models.architecture import Architecture
from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline import devices, prediction, scene
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.saved import SavedPipeline, copy_weights
from blr_keras.training import classifier, sizing
from blr_keras.training.examples import clips
from blr_keras.training.loop import phases
from blr_keras.training.loop.state import Checkpoint, RunState
from blr_keras.training.recipe import RECIPES, VIEWS
from blr_keras.training.settings import Settings


class Trainer:
    """Settles the working size and loads the data; `fit` then trains.

    All inputs have the same channels, and all labels the same axis and coding.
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
        self._recipe, classes = RECIPES[settings.recipe], len(labels[0].coding.ids)
        self.settings = self._settled(self._following_start(settings))
        grid, is_colour = sizing.grid(self.settings.size, self._axis), sources[0].shape[-1] == 3
        require_memory(
            sum(grid.host_bytes(source.shape, classes) for source in sources),
            f"Holding {sources[0].path} at the working size",
            "Lower --size, or take fewer frames with --max_frames.",
        )
        features = classifier.load(settings.features, classes) if settings.features else None
        self.pipeline = SavedPipeline(
            grid,
            labels[0].coding,
            views=VIEWS,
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
        """Returns a float32 model for raw volumes, with no optimizer."""
        design = self._design(self.clips[0].volume.shape[1:3])
        if state.ranks:
            design = dataclasses.replace(design, rank=state.ranks[-1])
        with (strategy or tf.distribute.get_strategy()).scope():
            model = Segmenter(
                **dataclasses.asdict(design), standardize=False, dtype=self.settings.precision
            )
            model.build((None, None, None, None, self.clips[0].volume.shape[-1]))
            model.lift.trainable = model.head.trainable = self._recipe.learns_channel_maps
            phases.compile_model(model, self._recipe)
        if checkpoint:
            model.set_weights(checkpoint.weights)
            model.optimizer.set_weights(checkpoint.optimizer)
        elif self._start:
            copy_weights(self._start, model)
        else:
            self._initialize(model)
        phases.train(model, self.clips, self.settings, state, records)
        return self.pipeline.around(model)

    def _initialize(self, model: Segmenter) -> None:
        """Draws the kernels from the run's seed, leaving the global random state alone."""
        rng = np.random.default_rng(self.settings.seed)
        for weight in model.stack.weights:
            # What a layer starts at zero, such as biases and spare rows, stays zero.
            in_use = weight.numpy().reshape(-1, weight.shape[-1]).any(axis=0)
            kernel = rng.normal(0, self._recipe.first_scale * KERNEL_SCALE, weight.shape) * in_use
            # Taps that short examples never reach would stay random, and spoil longer inputs.
            if self._recipe.phases[0].depth and kernel.ndim == 5:
                planes = len(kernel)
                kernel[np.arange(planes) != planes // 2] = 0
                kernel *= np.sqrt(planes)
            weight.assign(kernel)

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
        classes, settings = len(self._labels[0].coding.ids), self.settings
        return self._recipe.architecture(
            classes, source.shape[-1], settings.rank_range, spacing, settings.block
        )

    def _following_start(self, settings: Settings) -> Settings:
        """Checks that the model to start from suits the run, and takes over its working size."""
        if not self._start:
            return settings
        prediction.check_input(self._start, self._sources[0])
        saved, room = SavedPipeline.of(self._start), self._start.architecture.max_rank
        if saved.grid.axis != self._axis:
            raise InputError(
                f"--init_from was trained on slices of axis {saved.grid.axis}, but these labels "
                f"are on axis {self._axis}. Pass --label_axis={saved.grid.axis}."
            )
        if (block := self._start.architecture.block) != settings.block:
            raise InputError(f"--init_from is made of {block} blocks. Pass --block={block}.")
        if bool(saved.features) != bool(settings.features):
            raise InputError(
                "--init_from was trained with --features. Give the same here."
                if saved.features
                else "--init_from was trained without --features. Leave that out."
            )
        if isinstance(settings.rank, tuple) and max(settings.rank) > room:
            raise InputError(f"--init_from has room for rank {room}. Keep --rank within that.")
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
        )
        device = sizing.Device(devices.memory(), devices.operations_per_second())
        settled = sizing.choose(settings, problem, device)
        sizing.explain(settings, settled, problem)
        return settled
