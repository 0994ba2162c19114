"""Training one 3D network on a set of volumes, of which only one is in memory at a time."""

import copy
import dataclasses
import hashlib
import math
import tempfile
import time
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import tensorflow as tf
from absl import logging

from blr_keras.data import Labels, Source
from blr_keras.data.formats.source import format_shape
from blr_keras.data.labels.packed import as_volume
from blr_keras.errors import InputError
from blr_keras.models.architecture import Architecture
from blr_keras.models.plan import Plan
from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline import devices, scene
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.regrid import Regridding
from blr_keras.pipeline.saved import SavedPipeline
from blr_keras.training import budget, networks, out_of_memory, volume_grid
from blr_keras.training.examples.volume_sampler import StoredVolume, VolumeSampler
from blr_keras.training.loop import phases
from blr_keras.training.loop.state import Checkpoint, RunState
from blr_keras.training.settings import Settings

_FEWEST_TO_HOLD_OUT, _HELD_OUT_SHARE, _MOST_HELD_OUT = 5, 0.1, 20
_USUAL_EXAMPLES = 100  # The recipe's steps suit a set with the voxels of this many examples.
_STRETCH = 0.25, 2.0  # The least and the most, for other sets.
_GPU_VOXELS = 32  # How many times larger an example is on a GPU.


class VolumeTrainer:
    """As `Trainer`, for a recipe that works on whole volumes. All labels have the same label map.

    Attributes:
        held_out: The numbers of the volumes that training does not see.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        labels: Sequence[Labels],
        settings: Settings,
        start: Segmenter | None = None,
        ct_channels: Collection[int] = (),
    ) -> None:
        if settings.features:
            raise InputError("--features works slice by slice. Pass --recipe=slices with it.")
        networks.check_start(start, sources[0], settings)
        self._recipe, self._start, self._label_map = (
            settings.chosen_recipe,
            start,
            labels[0].label_map,
        )
        self.held_out = _held_out(sources, labels)
        kept = [number for number in range(len(sources)) if number not in self.held_out]
        seen_sources, seen_labels = [sources[i] for i in kept], [labels[i] for i in kept]
        grid, size = self._grid(seen_sources, seen_labels, settings, ct_channels)
        self.pipeline = SavedPipeline(grid, self._label_map, views=self._recipe.views)
        self._folder = tempfile.TemporaryDirectory()
        stored = list(map(self._stored, range(len(sources)), sources, labels))
        self._kept, self._held = [stored[i] for i in kept], [stored[i] for i in self.held_out]
        self.settings = self._settled(dataclasses.replace(settings, size=size))

    def fit(
        self,
        state: RunState,
        records: phases.Records,
        checkpoint: Checkpoint | None = None,
        strategy: tf.distribute.Strategy | None = None,
    ) -> Segmenter:
        """Returns a float32 model for raw volumes, with no optimizer."""
        settings, design = self.settings, self._design(self.settings)
        if state.ranks:
            design = dataclasses.replace(design, rank=state.ranks[-1])
        channels, origin = self._kept[0].shape[-1], checkpoint or self._start
        model = networks.compiled(design, channels, self._recipe, settings, origin, strategy)

        def train(settings: Settings) -> None:
            self.settings = settings
            sampler = self.sampler(model.distribute_strategy.num_replicas_in_sync)
            phases.train_volumes(model, sampler, self._held or self._kept, settings, state, records)

        out_of_memory.going_on(train, settings, state, model, self.sampler().extent)
        return self.pipeline.around(model)

    def sampler(self, replicas: int = 1) -> VolumeSampler:
        settings, (phase,) = self.settings, self.settings.phases(replicas)
        return VolumeSampler(
            self._kept,
            classes=len(self._label_map.ids),
            extent=(settings.window or 0, *(settings.crop or ())),
            spacing=tuple(volume_grid.working_spacing(self.pipeline.grid)),
            batch_size=phase.batch_size,
            augmentation=phase.augmentation,
            seed=settings.seed,
        )

    def within(self, seconds: float) -> Settings:
        """The settings with as many steps as fit in that time, by a timed sample."""
        started, brief, pace = time.monotonic(), copy.copy(self), budget.Pace()
        brief.settings = dataclasses.replace(self.settings, steps=budget.TIMED_STEPS)
        brief.fit(RunState({}, {}), phases.Records(extra=[pace]))
        sample = budget.Sample(pace.seconds, 0, time.monotonic() - started)
        shapes = [(volume.shape[:3], 0) for volume in self._held or self._kept]
        steps = budget.steps_within(seconds, sample, self.settings, shapes)
        return dataclasses.replace(brief.settings, steps=steps, minutes=None)

    def _grid(
        self,
        sources: Sequence[Source],
        labels: Sequence[Labels],
        settings: Settings,
        ct_channels: Collection[int],
    ) -> tuple[Grid, str | Sequence[int]]:
        if self._start:
            return SavedPipeline.of(self._start).grid, settings.size
        grid, size = volume_grid.usual_grid(sources), settings.size
        if size == "auto":
            size = volume_grid.pick_size(sources, labels[0], grid)
        ranges = volume_grid.absolute_ranges(sources, labels, ct_channels)
        return dataclasses.replace(volume_grid.at_size(sources, grid, size), ranges=ranges), size

    def _stored(self, number: int, source: Source, labels: Labels) -> StoredVolume:
        way = Regridding(source, self.pipeline.grid)
        image = scene.of_array(way.image(), self.pipeline.grid).working.stored()[:]
        classes = way.turned(as_volume(labels, source.shape))
        return StoredVolume.write(Path(self._folder.name, str(number)), image, classes)

    def _design(self, settings: Settings) -> Architecture:
        if self._start:
            return self._start.architecture
        spacing = volume_grid.working_spacing(self.pipeline.grid).tolist()
        classes, channels = len(self._label_map.ids), self._kept[0].shape[-1]
        ranks = settings.rank_range
        return self._recipe.architecture(classes, channels, ranks, spacing, settings.block)

    def _settled(self, settings: Settings) -> Settings:
        """With the examples' extent as `window` and `crop`, and the number of steps."""
        (phase,), design, grid = settings.phases(), self._design(settings), self.pipeline.grid
        sizes, spacing = (
            np.array([v.shape[:3] for v in self._kept]),
            volume_grid.working_spacing(grid),
        )
        most = self._recipe.voxels * (_GPU_VOXELS if devices.kind() == "gpu" else 1)
        while True:
            depth, *plane = volume_grid.extent(sizes, spacing, design.total_stride(), most)
            plan = Plan(design, (depth, *plane), devices.kind())
            needed = phase.batch_size * plan.step_peak_bytes
            if needed <= devices.memory() or most < 1:
                break
            most //= 2
        extent = (settings.window or depth, *(settings.crop or plane))
        examples = np.maximum(sizes.prod(axis=1) / math.prod(extent), 1).sum()
        steps = round(phase.steps * np.clip(math.sqrt(examples / _USUAL_EXAMPLES), *_STRETCH))
        usual = np.median(sizes, axis=0).astype(int)
        logging.info(
            "Training in 3D on %d volumes of about %s, %s; %d are held out.",
            len(sizes),
            format_shape(usual.tolist()),
            "whole" if (usual <= extent).all() else f"in crops of {format_shape(extent)}",
            len(self._held),
        )
        if grid.spacing:
            own = "x".join(f"{each:.3g}" for each in grid.spacing)
            logging.info(
                "Their usual spacing is %s, along %s.", own, grid.orientation or "any axes"
            )
        for channel, each in enumerate(grid.ranges):
            if each:
                logging.info("Channel %d is CT, and keeps its scale: %.0f to %.0f.", channel, *each)
        return dataclasses.replace(
            settings, window=extent[0], crop=extent[1:], steps=settings.steps or steps
        )


def _held_out(sources: Sequence[Source], labels: Sequence[Labels]) -> list[int]:
    """Chosen by name, so that a set that grows holds out much the same. Each class stays in."""
    if len(sources) < _FEWEST_TO_HOLD_OUT:
        return []
    present = [set().union(*(np.unique(mask) for mask in each.slices.values())) for each in labels]
    names = [source.path.name.encode(errors="replace") for source in sources]
    count, held = np.clip(round(_HELD_OUT_SHARE * len(names)), 1, _MOST_HELD_OUT), list[int]()
    for number in sorted(range(len(names)), key=lambda i: hashlib.sha256(names[i]).digest()):
        others = (each for i, each in enumerate(present) if i != number and i not in held)
        if max(present[number]) > 0 and present[number] - {-1} <= set().union(*others):
            held.append(number)
        if len(held) == count:
            break
    return sorted(held)
