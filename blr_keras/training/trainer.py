"""The trainer: it runs a plan's phases, and returns the model."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import tensorflow as tf
from absl import logging
from keras.callbacks import Callback

from blr_keras.data import LabelMap
from blr_keras.imaging import thread_pool
from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline import devices
from blr_keras.pipeline.model import Pipeline, freeze
from blr_keras.rank.adaptive_rank import AdaptiveRank, equal_shares
from blr_keras.training import (
    corrections,
    events,
    networks,
    out_of_memory,
    pseudo_labels,
    validation,
)
from blr_keras.training.labeller import Labeller
from blr_keras.training.loop import callbacks
from blr_keras.training.loop.progress import Progress, StepTimer
from blr_keras.training.loop.state import Checkpoint, JointCheckpoints, RunState
from blr_keras.training.loop.steps import StepLoop
from blr_keras.training.plan import NetworkPlan, TrainingPlan
from blr_keras.training.planning.budget import Timing
from blr_keras.training.planning.recipes import get_recipe
from blr_keras.training.preparation import TrainingData
from blr_keras.training.previews import OfferPreviews
from blr_keras.training.recipe import Phase, PseudoLabels
from blr_keras.training.sampling.sampler import PatchSampler

_VALIDATION_SCORES = 7  # At that many late steps of a phase. Their median counts.


@dataclasses.dataclass(frozen=True)
class Monitoring:
    """What a run shows and keeps as it goes. None of it changes the result.

    Attributes:
        listener: Gets the events.
        previews: Whether it is offered the coarse network's results after each step.
        save: Gets a checkpoint every `checkpoint_seconds`, and at the end of each phase.
        tensorboard: The folder for TensorBoard's logs, if they are wanted.
        callbacks: Further Keras callbacks, for which each step is an epoch.
    """

    listener: events.Listener = events.ignore
    previews: bool = False
    save: Callable[[Checkpoint], None] | None = None
    checkpoint_seconds: float = 30.0
    tensorboard: Path | None = None
    callbacks: Sequence[Callback] = ()


@dataclasses.dataclass
class Trainer:
    """Trains the networks of a plan: both at once on a CPU of several cores, and else in turn.

    Attributes:
        plan: What to train. Its patches are made smaller if a coarse step runs out of memory.
        data: The plan's cases, on its grid.
        start: A model whose weights training starts from.
        strategy: The devices that share each batch, if not the default one.
        shards: Whether those devices split each patch instead.
        label_map: The model's label map, if it is not that of the labels in `data`.
    """

    plan: TrainingPlan
    data: TrainingData
    start: Segmenter | None = None
    strategy: tf.distribute.Strategy | None = None
    monitoring: Monitoring = dataclasses.field(default_factory=Monitoring)
    shards: bool = False
    label_map: LabelMap | None = None
    # The weights that made the pseudo-labels of the phase in hand, which its checkpoints keep.
    _labeller_weights: list[np.ndarray] = dataclasses.field(default_factory=list, init=False)
    _trains_both_at_once: bool = dataclasses.field(default=False, init=False)

    def fit(self, state: RunState, checkpoint: Checkpoint | None = None) -> Segmenter:
        """Trains every network, and returns a float32 model for raw volumes, with no optimizer.

        Args:
            state: The run's history, to which each step is added.
            checkpoint: A checkpoint to resume from, whose `state` this is.
        """
        checkpoints = JointCheckpoints(self.monitoring.save, checkpoint)
        resumed = checkpoint.boundaries if checkpoint else None
        with self._training_boundaries(checkpoints.for_boundaries, resumed) as finish_boundaries:
            self.monitoring = dataclasses.replace(self.monitoring, save=checkpoints.for_coarse)
            coarse = self.fit_coarse(state, checkpoint)
            checkpoints.finish_coarse(callbacks.make_checkpoint(coarse, state))
            boundaries = finish_boundaries()
        return self.assemble(coarse, boundaries, state)

    def fit_coarse(self, state: RunState, checkpoint: Checkpoint | None = None) -> Segmenter:
        """Trains the coarse network. If a step runs out of memory, it retries with less."""
        model = self._build(self.plan.coarse, state, checkpoint or self.start)
        self._labeller_weights = checkpoint.labeller if checkpoint else []
        while True:
            try:
                self._run_phases(model, self.plan.coarse, state)
            except tf.errors.OpError as error:
                if self.shards or not out_of_memory.can_retry(error, model):
                    raise
            else:
                return model
            self.plan = out_of_memory.reduce_memory(self.plan, len(state.losses))
            state.plan = self.plan
            if (self.plan.request.state_dtype or "float32") != model.stack.state_dtype:
                model = self._build(
                    self.plan.coarse, state, callbacks.make_checkpoint(model, state)
                )

    def fit_boundaries(self, checkpoint: Checkpoint | None = None) -> Segmenter | None:
        """Trains the boundary network. If the plan has none, that of `start` is kept."""
        earlier = Pipeline.of(self.start).boundary_network if self.start else None
        if not self.plan.boundaries:
            return earlier
        state = checkpoint.state if checkpoint else RunState()
        model = self._build(self.plan.boundaries, state, checkpoint or earlier)
        self._run_phases(model, self.plan.boundaries, state)
        return freeze(model)

    def assemble(
        self, coarse: Segmenter, boundaries: Segmenter | None, state: RunState
    ) -> Segmenter:
        """Returns one model that holds both networks, and all else that a prediction needs."""
        plan, label_map = self.plan, self.label_map or self.data.cases[0].labels.label_map
        error = Pipeline.of(self.start).expected_error if self.start else None
        labeller = self._labeller.load(coarse.get_weights())
        if state.validation_scores:
            error = state.estimate_error(labeller.score_on_labels())
        return Pipeline(
            plan.grid,
            label_map,
            plan.stages,
            plan.augmentations,
            plan.mirror,
            features=self.data.features,
            boundary_network=boundaries,
            expected_error=error,
            trained_on=plan.trained_on,
            views=labeller.choose_views(state, label_map.is_instances),
        ).wrap(coarse)

    def time_steps(self) -> Timing:
        """Trains by the plan, which should be brief, only to time it."""
        started, coarse, boundaries = time.monotonic(), StepTimer(), StepTimer()
        brief = dataclasses.replace(self, monitoring=Monitoring(callbacks=[coarse]))
        brief.fit_coarse(RunState())
        brief.monitoring = Monitoring(callbacks=[boundaries])
        brief.fit_boundaries()
        self.plan = brief.plan
        return Timing(coarse.seconds, boundaries.seconds, time.monotonic() - started)

    def make_sampler(self, network: NetworkPlan, phase: Phase) -> PatchSampler:
        """Returns the sampler of one of a network's phases, with all of its labels."""
        return PatchSampler(
            [self.data.prepare(number, network.near) for number in network.cases],
            phase.patch_size,  # type: ignore[arg-type]
            phase.batch_size,
            network.architecture.total_stride(),
            phase.augmentation,
            self.plan.request.seed,
            mixes_cases=network.mixes_cases,
        )

    @contextlib.contextmanager
    def _training_boundaries(
        self, save: Callable[[Checkpoint], None], resumed: Checkpoint | None
    ) -> Iterator[Callable[[], Segmenter | None]]:
        """Yields the function that returns the trained boundary network.

        With cores to spare, that network starts at once on a thread, and reaches the same weights.
        """
        logs = self.monitoring.tensorboard and self.monitoring.tensorboard / "fine"
        monitoring = dataclasses.replace(self.monitoring, save=save, tensorboard=logs)
        is_alone = self.strategy in (None, tf.distribute.get_strategy())
        has_cores = devices.kind() == "cpu" and thread_pool.cores() > 1
        if not (self.plan.boundaries and is_alone and has_cores):
            yield lambda: dataclasses.replace(self, monitoring=monitoring).fit_boundaries(resumed)
            return
        for number in self.plan.boundaries.cases:  # Both threads read them.
            self.data.keep_input(number)
        self._trains_both_at_once, stop = True, callbacks.StopOnRequest()
        silent = dataclasses.replace(monitoring, listener=events.ignore, callbacks=[stop])
        second = dataclasses.replace(self, monitoring=silent)
        with ThreadPoolExecutor(1) as pool:
            try:
                yield pool.submit(second.fit_boundaries, resumed).result
            finally:
                stop.request()

    def _build(
        self, network: NetworkPlan, state: RunState, origin: Checkpoint | Segmenter | None
    ) -> Segmenter:
        """Returns the compiled network, with the weights of `origin` or else with fresh ones."""
        architecture, request = network.architecture, self.plan.request
        if isinstance(self.start, Segmenter) and network is self.plan.coarse:
            architecture = self.start.architecture  # A stored plan holds no custom activation.
        if state.ranks:
            architecture = dataclasses.replace(architecture, rank=state.ranks[-1])
        stored = (network is self.plan.coarse and request.state_dtype) or "float32"
        channels = self.data.prepare(network.cases[0], network.near).channels
        with (self.strategy or tf.distribute.get_strategy()).scope():
            model = networks.build(
                architecture, channels, network.optimization, request.precision, stored
            )
        if origin:
            networks.restore(model, origin)
        else:
            networks.initialize(model, network, request.seed)
        return model

    def _run_phases(self, model: Segmenter, network: NetworkPlan, state: RunState) -> None:
        """Takes the steps that `state` has not yet seen, and adds them to it.

        Each phase first gets what it asks for: a validation split, a schedule of ranks, and
        pseudo-labels.
        """
        watchers, progress = self._make_watchers(network, state), self._make_progress(network)
        loop = StepLoop(model, self.shards)
        for phase, span in network.schedule:
            remaining = range(len(state.losses), span.stop)
            if not remaining:
                continue
            sampler = self.make_sampler(network, phase)
            hooks: list[Callback] = [callbacks.SetLearningRate(phase, span.start)]
            if network.phases[-1].corrects and not phase.corrects:
                sampler = self._put_off_corrections(sampler)
            # A model to start from may have seen the slices that would be the validation split.
            if phase.validates and not self.start:
                sampler, scoring = self._validate_on_slices(sampler, span, state)
                hooks.append(scoring)
            if network.ranks:
                starts = equal_shares(len(network.ranks), network.steps)
                hooks.append(AdaptiveRank(dict(zip(starts, network.ranks, strict=True))))
            if not phase.pseudo_labels:
                self._labeller_weights = []
            else:
                has_begun = remaining.start > span.start
                if not has_begun or not self._labeller_weights:
                    self._labeller_weights = model.get_weights()
                sampler = self._add_pseudo_labels(sampler, phase, state)
                if not has_begun and self._can_end_before(phase, sampler):
                    logging.info(
                        "Self-training would add nothing here, so this network ends early."
                    )
                    progress.skip_to(span[-1])
                    return
            if phase.corrects:
                hooks.append(self._restore_sizes(model, sampler, span))
            if network is self.plan.coarse and network.architecture.is_flat:
                sides = [x for n in network.cases for x in self.data.prepare_side_views(n).values()]
                sampler = dataclasses.replace(sampler, cases=[*sampler.cases, *sides])
            if self.monitoring.previews and network is self.plan.coarse:
                hooks.append(OfferPreviews(self._labeller, self.data, self.monitoring.listener))
            loop.run(sampler, remaining, [*hooks, *watchers, progress])

    def _can_end_before(self, phase: Phase, sampler: PatchSampler) -> bool:
        """Whether a last phase of self-training has nothing to teach, in a run of usual length.

        On slices smaller than a patch the phase is cheap, and its further steps still gain.
        """
        usual = get_recipe(self.plan.request)
        return (
            phase is self.plan.coarse.phases[-1]
            and phase.pseudo_labels is PseudoLabels.IMPROVED
            and self.plan.coarse.steps == usual.steps
            and phase.step_voxels >= usual.phases[-1].step_voxels
            and pseudo_labels.are_known(sampler.cases, self._labeller.score_on_labels())
        )

    def _make_progress(self, network: NetworkPlan) -> Progress:
        awaited = [network] if self._trains_both_at_once else self.plan.networks
        return Progress(awaited, network, self.plan.prediction_work, self.monitoring.listener)

    def _make_watchers(self, network: NetworkPlan, state: RunState) -> list[Callback]:
        """Returns the callbacks that record, check and save the steps, and change no weight."""
        monitoring = self.monitoring
        watchers = [callbacks.RecordSteps(state), *monitoring.callbacks]
        if monitoring.tensorboard:
            watchers.append(callbacks.TensorBoardScalars(monitoring.tensorboard))
        if save := monitoring.save:

            def save_with_labeller(checkpoint: Checkpoint) -> None:
                save(dataclasses.replace(checkpoint, labeller=self._labeller_weights))

            seconds = monitoring.checkpoint_seconds
            watchers.append(callbacks.SaveCheckpoint(save_with_labeller, seconds, state))
        return watchers

    def _put_off_corrections(self, sampler: PatchSampler) -> PatchSampler:
        """Returns a sampler without the slices that have only strokes of background."""
        cases = [
            validation.without_slices(case, corrections.find_corrected_slices(self.data.labels[n]))
            for n, case in zip(self.plan.coarse.cases, sampler.cases, strict=True)
        ]
        return dataclasses.replace(sampler, cases=cases)

    def _restore_sizes(self, model: Segmenter, sampler: PatchSampler, span: range) -> Callback:
        """Returns the callback that undoes, after a phase's last step, what it has shrunk."""
        cases = dict(zip(self.plan.coarse.cases, sampler.cases, strict=True))

        def restore(weights: list[np.ndarray]) -> None:
            biases = self._labeller.load(weights).measure_shrinkage(cases)
            model.head.bias.assign(model.head.bias.numpy() + biases)

        return callbacks.AfterSteps(span[-1:], restore)

    def _add_pseudo_labels(
        self, sampler: PatchSampler, phase: Phase, state: RunState
    ) -> PatchSampler:
        labeller, numbers = self._labeller.load(self._labeller_weights), self.plan.coarse.cases
        pairs = zip(numbers, sampler.cases, strict=True)
        cases = [labeller.add_pseudo_labels(number, case, phase, state) for number, case in pairs]
        return dataclasses.replace(sampler, cases=cases)

    def _validate_on_slices(
        self, sampler: PatchSampler, span: range, state: RunState
    ) -> tuple[PatchSampler, Callback]:
        """Returns a sampler without the validation slices, and the callback that scores on them."""
        training, masks = zip(*map(validation.split_by_slices, sampler.cases), strict=True)
        by_case = dict(zip(self.plan.coarse.cases, masks, strict=True))

        def score(weights: list[np.ndarray]) -> None:
            if (j := self._labeller.load(weights).score(by_case)) is not None:
                state.validation_scores.append(j)

        late = span[:: -max(1, len(span) // 25)][:_VALIDATION_SCORES]
        return dataclasses.replace(sampler, cases=training), callbacks.AfterSteps(late, score)

    @functools.cached_property
    def _labeller(self) -> Labeller:
        return Labeller(self.plan, self.data)
