"""Training a model through a recipe's stages."""

import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path

import keras
import numpy as np

from blr_keras.models.plan import Plan
from blr_keras.models.segmenter import Segmenter
from blr_keras.training import callbacks, strategies
from blr_keras.training.adaptive_rank import AdaptiveRank, Trend, equal_shares
from blr_keras.training.augmentation import Sampler
from blr_keras.training.checkpoints import RunState
from blr_keras.training.clips import Clip, hold_out
from blr_keras.training.loss import cross_entropy_and_dice
from blr_keras.training.optimizer import KernelMuon
from blr_keras.training.progress import Progress
from blr_keras.training.recipe import Augmentation, Recipe, Stage
from blr_keras.training.settings import Settings

_RANK_DECISIONS = 32  # How often in its stage the automatic rank looks at the losses.
_VALIDATION_BATCHES = 4


@dataclasses.dataclass(frozen=True)
class Records:
    """What a run shows and keeps as it goes. None of it changes the result."""

    progress: bool = False
    checkpoint: Path | None = None
    checkpoint_seconds: float = 30.0
    tensorboard: Path | None = None


def compile_model(model: Segmenter, recipe: Recipe) -> None:
    kind = KernelMuon if recipe.muon else keras.optimizers.Adam
    model.compile(kind(beta_2=0.99, global_clipnorm=20.0), cross_entropy_and_dice)
    model.optimizer.build(model.trainable_variables)


def train(
    model: Segmenter, clips: Sequence[Clip], settings: Settings, state: RunState, records: Records
) -> None:
    """Takes the steps that `state` has not yet seen, and adds them to it."""
    stages = settings.stages(model.distribute_strategy.num_replicas_in_sync)
    ends = list(itertools.accumulate(stage.steps for stage in stages))
    samplers = [_sampler(model, clips, settings, stage) for stage in stages]
    adaptive = _adaptive_rank(model, settings, stages)
    adaptive._trend = Trend(**state.trend)
    hooks: list[keras.callbacks.Callback] = [callbacks.Watch(state)]
    if records.progress:
        hooks.append(_progress(model, stages, samplers))
    if records.tensorboard:
        hooks.append(callbacks.TensorBoardScalars(records.tensorboard))
    if records.checkpoint:
        seconds = records.checkpoint_seconds
        hooks.append(callbacks.SaveCheckpoint(records.checkpoint, seconds, state, adaptive))

    for stage, sampler, end in zip(stages, samplers, ends, strict=True):
        start, steps = end - stage.steps, range(len(state.losses), end)
        if not steps:
            continue
        rates = {start + step: stage.learning_rate_at(step) for step in range(stage.steps)}
        first = [keras.callbacks.LearningRateScheduler(lambda step, _, rates=rates: rates[step])]
        if settings.rank != "auto":
            first += [adaptive] if settings.block == "blr" else []
        elif start == 0:  # Later stages keep the rank, and get the held-out labels back.
            sampler, validate = _split(sampler, adaptive._period)
            first += [validate, adaptive]
        strategies.fit(model, sampler.dataset(steps.start), steps, [*first, *hooks])


def _sampler(model: Segmenter, clips: Sequence[Clip], settings: Settings, stage: Stage) -> Sampler:
    plane = np.max([clip.volume.shape[1:3] for clip in clips], axis=0).tolist()
    depth, *crop = stage.extent((settings.window or 1, *plane))
    return Sampler(
        clips,
        depth=depth,
        crop=settings.crop or crop,
        batch_size=stage.batch_size,
        cell=model._cell,
        augmentation=stage.augmentation if model._usage.mirror else stage.augmentation.for_scans(),
        seed=settings.seed,
    )


def _adaptive_rank(model: Segmenter, settings: Settings, stages: Sequence[Stage]) -> AdaptiveRank:
    if settings.rank == "auto":
        adaptive = AdaptiveRank()
        adaptive._period = max(1, stages[0].steps // _RANK_DECISIONS)
        return adaptive
    ranks = settings.rank if isinstance(settings.rank, tuple) else (model.rank,)
    starts = equal_shares(len(ranks), sum(stage.steps for stage in stages))
    return AdaptiveRank(dict(zip(starts, ranks, strict=True)))


def _split(sampler: Sampler, period: int) -> tuple[Sampler, callbacks.Validate]:
    """A sampler without some of the labels, and the callback that scores the model on those."""
    kept, held = zip(*(hold_out(clip, sampler.seed) for clip in sampler.clips), strict=True)
    plain = dataclasses.replace(sampler, clips=held, augmentation=Augmentation())
    count = max(len(held), _VALIDATION_BATCHES if sampler.depth == 1 else 1)
    validate = callbacks.Validate([plain.batch(step) for step in range(count)], period)
    return dataclasses.replace(sampler, clips=kept), validate


def _progress(model: Segmenter, stages: Sequence[Stage], samplers: Sequence[Sampler]) -> Progress:
    names, costs = [], []
    for stage, sampler in zip(stages, samplers, strict=True):
        plan = Plan(model._architecture, sampler.shape(sampler.clips[0]))
        names += [stage.name] * stage.steps
        costs += [stage.batch_size * plan.step_operations] * stage.steps
    return Progress(names, costs)
