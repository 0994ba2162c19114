"""From opened inputs and labels to a trained model: the part that `train` and `segment` share."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from blr_keras.data import Labels, Source, require_memory
from blr_keras.errors import InputError
from blr_keras.inference import devices, prediction
from blr_keras.layers.symmetric import KERNEL_SCALE
from blr_keras.models.architecture import Architecture, Usage
from blr_keras.models.segmenter import Segmenter
from blr_keras.training import clips, features, loop, sizing
from blr_keras.training.checkpoints import Checkpoint, RunState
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
        self.usage = Usage(
            slice_axis=self._axis,
            working_size=sizing.working_size(self.settings.size, self._axis),
            views=VIEWS,
            mirror=sources[0].shape[-1] == 3 and self._recipe.mirrors,
            follows_motion=self._recipe.follows_motion,
            follows_edges=True,
            coding=labels[0].coding.to_config(),
        )
        require_memory(
            sum(self.usage.host_bytes(source.shape, classes) for source in sources),
            f"Holding {sources[0].path} at the working size",
            "Lower --size, or take fewer frames with --max_frames.",
        )
        self._features = features.load(settings.features, classes) if settings.features else None
        self.clips = [clips.load(*pair, self.usage) for pair in zip(sources, labels, strict=True)]
        if self._features:
            self.clips = features.add(self._features, sources, self.clips, self._axis)

    def fit(
        self,
        state: RunState,
        records: loop.Records,
        checkpoint: Checkpoint | None = None,
        strategy: tf.distribute.Strategy | None = None,
    ) -> Segmenter:
        """Returns a float32 model for raw volumes, with no optimizer."""
        design = self._design(self.clips[0].volume.shape[1:3])
        if state.ranks:
            design = dataclasses.replace(design, rank=state.ranks[-1])
        # The clips are prepared already, and a crop must not be standardised by itself.
        prepared = Usage(standardize=False, mirror=self.usage.mirror)
        with (strategy or tf.distribute.get_strategy()).scope():
            model = _model(design, prepared, self.settings.precision)
            model.build((None, None, None, None, self.clips[0].volume.shape[-1]))
            model.lift.trainable = model.head.trainable = self._recipe.learns_channel_maps
            loop.compile_model(model, self._recipe)
        if checkpoint:
            model.set_weights(checkpoint.weights)
            model.optimizer.set_weights(checkpoint.optimizer)
        elif self._start:
            _copy_network(self._start, model)
        else:
            self._initialize(model)
        loop.train(model, self.clips, self.settings, state, records)
        result = _model(model._architecture, self.usage, "float32")
        result._features = self._features
        result.build((None, None, None, None, self._sources[0].shape[-1]))
        _copy_network(model, result)
        return result

    def _initialize(self, model: Segmenter) -> None:
        """Draws the kernels from the run's seed, leaving the global random state alone."""
        rng = np.random.default_rng(self.settings.seed)
        for weight in model.stack.weights:
            # What a layer starts at zero, such as biases and spare rows, stays zero.
            in_use = weight.numpy().reshape(-1, weight.shape[-1]).any(axis=0)
            kernel = rng.normal(0, self._recipe.first_scale * KERNEL_SCALE, weight.shape) * in_use
            # Taps that short examples never reach would stay random, and spoil longer inputs.
            if self._recipe.stages[0].depth and kernel.ndim == 5:
                planes = len(kernel)
                kernel[np.arange(planes) != planes // 2] = 0
                kernel *= np.sqrt(planes)
            weight.assign(kernel)

    def _slices_first(self, values: Sequence) -> list:
        return [values[self._axis], *(values[axis] for axis in range(3) if axis != self._axis)]

    def _design(self, plane: Sequence[int]) -> Architecture:
        if self._start:
            return self._start._architecture
        source = self._sources[0]
        spacing = [1.0] * 3
        if source.spacing:
            sizes, spacing = map(self._slices_first, (source.shape, source.spacing))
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
        usage, room = self._start._usage, self._start._architecture.max_rank
        if usage.slice_axis != self._axis:
            raise InputError(
                f"--init_from was trained on slices of axis {usage.slice_axis}, but these labels "
                f"are on axis {self._axis}. Pass --label_axis={usage.slice_axis}."
            )
        if (block := self._start._architecture.block) != settings.block:
            raise InputError(f"--init_from is made of {block} blocks. Pass --block={block}.")
        if bool(self._start._features) != bool(settings.features):
            raise InputError(
                "--init_from was trained with --features. Give the same here."
                if self._start._features
                else "--init_from was trained without --features. Leave that out."
            )
        if isinstance(settings.rank, tuple) and max(settings.rank) > room:
            raise InputError(f"--init_from has room for rank {room}. Keep --rank within that.")
        size = tuple(size for size in usage.working_size if size)
        keeps_size = settings.size == "auto" and size
        return dataclasses.replace(settings, size=size) if keeps_size else settings

    def _settled(self, settings: Settings) -> Settings:
        shapes = [self._slices_first(source.shape) for source in self._sources]
        problem = sizing.Problem(
            depth=max(shape[0] for shape in shapes),
            native=max((shape[1:] for shape in shapes), key=math.prod),
            design=self._design,
            survival=lambda size: min(clips.survival(each, size) for each in self._labels),
        )
        device = sizing.Device(devices.memory(), devices.operations_per_second())
        settled = sizing.choose(settings, problem, device)
        sizing.explain(settings, settled, problem)
        return settled


def _model(design: Architecture, usage: Usage, precision: str) -> Segmenter:
    model = Segmenter(**dataclasses.asdict(design), dtype=precision, name="segmenter")
    model._usage = usage
    return model


def _copy_network(source: Segmenter, target: Segmenter) -> None:
    for name in ("lift", "stack", "head"):
        getattr(target, name).set_weights(getattr(source, name).get_weights())
