"""A `train` run from opened inputs to a folder of results."""

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from absl import logging

from blr_keras import files
from blr_keras.layers.stability import ADVICE
from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline import model_file, prediction, scene
from blr_keras.pipeline.saved import SavedPipeline
from blr_keras.runs import checkpoints, folder, inputs, results, set_results
from blr_keras.runs.inputs import Input
from blr_keras.runs.painting.signals import Signals
from blr_keras.runs.painting.watcher import Watcher
from blr_keras.training.loop import strategies
from blr_keras.training.loop.phases import Records
from blr_keras.training.loop.state import Checkpoint, RunState
from blr_keras.training.recipe import AUTOMATIC, AUTOMATIC_3D
from blr_keras.training.settings import Settings
from blr_keras.training.trainer import Trainer
from blr_keras.training.volume_trainer import VolumeTrainer


@dataclasses.dataclass(frozen=True)
class Job:
    """What a run has been asked to do. `flag_file` gives the text that records settled settings."""

    inputs: Sequence[Input]
    settings: Settings
    output: folder.RunFolder
    identity: dict[str, str]
    checkpoint: Checkpoint | None
    flag_file: Callable[[Settings], str]
    init_from: Path | None
    strategy: str
    checkpoint_seconds: float
    tensorboard: bool
    probabilities: bool
    started: float  # By `time.monotonic`.
    is_set: bool = False  # Whether the inputs came from a folder of them.
    cutouts: bool = False
    signals: Signals | None = None  # For a viewer.


def run(job: Job) -> list[str]:
    """Trains, writes every result, and returns the lines to show."""
    strategy = strategies.create(job.strategy, job.settings)
    start = model_file.load(job.init_from) if job.init_from else None
    settings = _with_recipe(job, start)
    label_map = SavedPipeline.of(start).label_map if start else None
    items = inputs.reconcile(job.inputs, label_map, any_axis=bool(settings.chosen_recipe.voxels))
    labelled = [item for item in items if item.labels.slices]
    trainer = _trainer(labelled, settings, start)
    if settings.minutes:
        trainer.settings = trainer.within(60 * settings.minutes - (time.monotonic() - job.started))
    state = RunState(job.identity, dataclasses.asdict(trainer.settings))
    state = job.checkpoint.state if job.checkpoint else state
    if not strategies.is_chief(strategy):
        trainer.fit(state, Records(), job.checkpoint, strategy)
        return []

    path = job.output.path
    job.output.prepare()
    logs = path / folder.LOGS if job.tensorboard else None
    save = functools.partial(checkpoints.save, path / folder.CHECKPOINT)
    watcher = None
    if job.signals and isinstance(trainer, Trainer):
        watcher = Watcher(job.signals, trainer, state)
    records = Records(True, save, job.checkpoint_seconds, logs, [watcher] if watcher else [])
    model = trainer.fit(state, records, job.checkpoint, strategy)
    job.output.clear_results()
    with files.atomic(path / folder.MODEL) as draft:
        model.save(draft)
    files.write_text(path / folder.FLAG_FILE, job.flag_file(trainer.settings))
    predict = prediction.Predictor(model)
    if isinstance(trainer, Trainer) and not job.is_set:
        lines = _write_results(job, items, trainer.scenes, predict, state, watcher)
    else:
        held = [labelled[i] for i in trainer.held_out] if isinstance(trainer, VolumeTrainer) else []
        if held and start:
            logging.warning("If --init_from has seen the held-out volumes, their Dice flatters it.")
        if job.is_set:
            names = {item.name for item in held}
            lines = set_results.write(
                path, predict, items, names, state, job.probabilities, job.cutouts
            )
        else:
            lines = set_results.held_out_table(predict, held).lines() if held else []
            lines += _write_results(job, items, [None] * len(items), predict, state)
    job.output.finish()
    if state.unstable:
        logging.warning("In part of this run: %s Check the masks with care.", ADVICE)
    return [*lines, f"Results are in {path}"]


def _with_recipe(job: Job, start: Segmenter | None) -> Settings:
    if job.checkpoint:
        return Settings(**job.checkpoint.state.picked)
    settings = inputs.pick_recipe(job.inputs, job.settings)
    if job.settings.recipe == "auto":
        if start:
            in_3d = SavedPipeline.of(start).grid.shrink
            settings = dataclasses.replace(settings, recipe=AUTOMATIC_3D if in_3d else AUTOMATIC)
        logging.info("Using --recipe=%s.", settings.recipe)
    return settings


def _trainer(
    items: Sequence[Input], settings: Settings, start: Segmenter | None
) -> Trainer | VolumeTrainer:
    sources, labels = [item.source for item in items], [item.labels for item in items]
    if settings.chosen_recipe.voxels:
        return VolumeTrainer(sources, labels, settings, start, items[0].ct_channels)
    return Trainer(sources, labels, settings, start)


def _write_results(
    job: Job,
    items: Sequence[Input],
    scenes: Sequence[scene.Scene | None],
    predict: prediction.Predictor,
    state: RunState,
    watcher: Watcher | None = None,
) -> list[str]:
    lines, all_scores, root = [], {}, job.output.path
    for item, seen in zip(items, scenes, strict=True):
        logging.info("Predicting %s.", item.name)
        path = root / folder.INPUTS / item.name if len(items) > 1 else root
        if watcher:
            watcher.predicting()
        predicted = predict(item.source, item.labels, seen=seen)
        if watcher:
            watcher.predicted(predicted)
        results.write_masks(path, item, predicted, job.probabilities, job.cutouts)
        scores = results.score(path, item, predicted)
        suggested = results.write_report(path, item, predicted, scores, state)
        if (expected := results.expected_j(item, predicted)) is not None:
            lines.append(f"{item.name}: from left-out labels, expect a J of about {expected:.2f}")
        if scores:
            all_scores[item.name] = scores
            lines.append(f"{item.name}: {results.summary(scores)}")
        elif suggested:
            lines.append(
                f"{item.name}: the slices most worth labelling next are "
                f"{_slice_names(item, suggested)}. Then train again into a new folder, with "
                f"--init_from={root / folder.MODEL}"
            )
    if all_scores and len(items) > 1:
        results.write_mean_scores(root, all_scores)
    return lines


def _slice_names(item: Input, indices: Sequence[int]) -> str:
    if item.source.is_sequence and item.labels.axis == 0:
        return ", ".join(item.source.frame_names[index] for index in indices)
    return f"{', '.join(map(str, indices))} of axis {item.labels.axis}, counted from 0"
