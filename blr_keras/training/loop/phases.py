"""Training a model through a recipe's phases."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path

import keras
import numpy as np

from blr_keras.models.plan import Plan
from blr_keras.models.segmenter import Segmenter
from blr_keras.rank.adaptive_rank import AdaptiveRank, Trend, equal_shares
from blr_keras.training.examples.clips import Clip, hold_out, leave_out
from blr_keras.training.examples.edge_sampler import EdgeSampler
from blr_keras.training.examples.sampler import Sampler
from blr_keras.training.examples.volume_sampler import StoredVolume, VolumeSampler
from blr_keras.training.loop import callbacks, strategies
from blr_keras.training.loop.loss import cross_entropy_and_dice
from blr_keras.training.loop.optimizer import KernelMuon
from blr_keras.training.loop.progress import Progress
from blr_keras.training.loop.state import Checkpoint, RunState
from blr_keras.training.recipe import Augmentation, Phase, Recipe
from blr_keras.training.settings import Settings

_RANK_DECISIONS = 32  # How often in its phase the automatic rank looks at the losses.
_VALIDATION_BATCHES = 4
_TRIAL_SCORES = 7


@dataclasses.dataclass(frozen=True)
class Records:
    """What a run shows and keeps as it goes. None of it changes the result."""

    progress: bool = False
    save: Callable[[Checkpoint], None] | None = None
    checkpoint_seconds: float = 30.0
    tensorboard: Path | None = None
    extra: Sequence[keras.callbacks.Callback] = ()


def compile_model(model: keras.Model, recipe: Recipe) -> None:
    kind = KernelMuon if recipe.muon else keras.optimizers.Adam
    model.compile(kind(beta_2=0.99, global_clipnorm=20.0), cross_entropy_and_dice)
    model.optimizer.build(model.trainable_variables)


def train(
    model: Segmenter,
    clips: Sequence[Clip],
    settings: Settings,
    state: RunState,
    records: Records,
    tries: bool = True,
) -> None:
    """Takes the steps that `state` has not yet seen, and adds them to it.

    Unless it `tries`, a trial phase is like any other.
    """
    phases = settings.phases(model.distribute_strategy.num_replicas_in_sync)
    ends = list(itertools.accumulate(phase.steps for phase in phases))
    samplers = [_sampler(model, clips, settings, phase) for phase in phases]
    adaptive = _adaptive_rank(model, settings, phases)
    adaptive.trend = Trend(**state.trend)
    hooks = _hooks(state, records, adaptive, _progress(model, phases, samplers))
    for phase, sampler, end in zip(phases, samplers, ends, strict=True):
        start, steps = end - phase.steps, range(len(state.losses), end)
        if not steps:
            continue
        first = [callbacks.SetRate(phase, start)]
        if phase.trial and tries:
            sampler, scoring = _trial(sampler, range(start, end), state)
            first += [scoring]
        if settings.rank != "auto":
            first += [adaptive] if _sets_rank(model, settings) else []
        elif start == 0:  # Later phases keep the rank, and get the held-out labels back.
            sampler, validate = _split(sampler, _rank_period(phases))
            first += [validate, adaptive]
        splits = settings.chosen_recipe.splits_batches
        strategies.fit(model, sampler, steps, [*first, *hooks], splits)


def train_fine(model: Segmenter, sampler: EdgeSampler, state: RunState, records: Records) -> None:
    """`train` for the fine network, which has one phase and one rank."""
    phase = sampler.phase
    if steps := range(len(state.losses), phase.steps):
        progress = Progress([phase.name] * phase.steps, [1] * phase.steps)
        hooks = [callbacks.SetRate(phase, 0), *_hooks(state, records, AdaptiveRank(), progress)]
        strategies.fit(model, sampler, steps, hooks, splits=True)


def train_volumes(
    model: Segmenter,
    sampler: VolumeSampler,
    held: Sequence[StoredVolume],
    settings: Settings,
    state: RunState,
    records: Records,
) -> None:
    """`train` for a set of volumes, in one phase. The automatic rank looks at those `held`."""
    (phase,) = settings.phases()
    if not (steps := range(len(state.losses), phase.steps)):
        return
    adaptive, first = _adaptive_rank(model, settings, [phase]), [callbacks.SetRate(phase, 0)]
    adaptive.trend = Trend(**state.trend)
    if settings.rank == "auto":
        plain = dataclasses.replace(sampler, volumes=held, augmentation=Augmentation())
        batches = [plain.batch(step) for step in range(_VALIDATION_BATCHES)]
        first += [callbacks.Validate(batches, _rank_period([phase]))]
    first += [adaptive] if _sets_rank(model, settings) else []
    progress = Progress([phase.name] * phase.steps, [1] * phase.steps)
    hooks = [*first, *_hooks(state, records, adaptive, progress)]
    strategies.fit(model, sampler, steps, hooks, splits=True)


def _hooks(
    state: RunState, records: Records, adaptive: AdaptiveRank, progress: Progress
) -> list[keras.callbacks.Callback]:
    hooks: list[keras.callbacks.Callback] = [callbacks.Watch(state), *records.extra]
    if records.progress:
        hooks.append(progress)
    if records.tensorboard:
        hooks.append(callbacks.TensorBoardScalars(records.tensorboard))
    if records.save:
        seconds = records.checkpoint_seconds
        hooks.append(callbacks.SaveCheckpoint(records.save, seconds, state, adaptive))
    return hooks


def _trial(
    sampler: Sampler, steps: range, state: RunState
) -> tuple[Sampler, callbacks.ScoreLeftOut]:
    """A sampler without some labelled slices, and the callback that scores the model on those."""
    kept, held = zip(*map(leave_out, sampler.clips), strict=True)
    slices = [
        (clip.shown(index), clip.classes(index))
        for clip, indices in zip(sampler.clips, held, strict=True)
        for index in indices
    ]
    late = steps[:: -max(1, len(steps) // 25)][:_TRIAL_SCORES]
    return dataclasses.replace(sampler, clips=kept), callbacks.ScoreLeftOut(slices, late, state)


def _sampler(model: Segmenter, clips: Sequence[Clip], settings: Settings, phase: Phase) -> Sampler:
    plane = np.max([clip.volume.shape[1:3] for clip in clips], axis=0).tolist()
    depth, *crop = phase.extent((settings.window or 1, *plane))
    return Sampler(
        clips,
        depth=depth,
        crop=settings.crop or crop,
        batch_size=phase.batch_size,
        total_stride=model.architecture.total_stride(),
        augmentation=phase.augmentation if clips[0].is_colour else phase.augmentation.for_scans(),
        seed=settings.seed,
    )


def _adaptive_rank(model: Segmenter, settings: Settings, phases: Sequence[Phase]) -> AdaptiveRank:
    if settings.rank == "auto":
        return AdaptiveRank(period=_rank_period(phases))
    ranks = settings.rank if isinstance(settings.rank, tuple) else (model.rank,)
    starts = equal_shares(len(ranks), sum(phase.steps for phase in phases))
    return AdaptiveRank(dict(zip(starts, ranks, strict=True)))


def _sets_rank(model: Segmenter, settings: Settings) -> bool:
    """`AdaptiveRank` looks through the model at every step, which is a share of a small one."""
    return settings.block == "blr" and settings.rank not in (None, (model.rank,))


def _rank_period(phases: Sequence[Phase]) -> int:
    return max(1, phases[0].steps // _RANK_DECISIONS)


def _split(sampler: Sampler, period: int) -> tuple[Sampler, callbacks.Validate]:
    """A sampler without some of the labels, and the callback that scores the model on those."""
    kept, held = zip(*(hold_out(clip, sampler.seed) for clip in sampler.clips), strict=True)
    plain = dataclasses.replace(sampler, clips=held, augmentation=Augmentation())
    count = max(len(held), _VALIDATION_BATCHES if sampler.depth == 1 else 1)
    validate = callbacks.Validate([plain.batch(step) for step in range(count)], period)
    return dataclasses.replace(sampler, clips=kept), validate


def _progress(model: Segmenter, phases: Sequence[Phase], samplers: Sequence[Sampler]) -> Progress:
    names, costs = [], []
    for phase, sampler in zip(phases, samplers, strict=True):
        plan = Plan(model.architecture, sampler.shape(sampler.clips[0]))
        names += [phase.name] * phase.steps
        costs += [phase.batch_size * plan.step_operations] * phase.steps
    return Progress(names, costs)
