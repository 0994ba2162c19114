"""The job's middle part: planning and training. It loads TensorFlow."""

import dataclasses
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from absl import logging

from blr_keras.errors import InputError
from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline import instances, model_file
from blr_keras.pipeline.clean_up import CleanUp
from blr_keras.pipeline.model import Pipeline
from blr_keras.pipeline.prediction import TEACHER_TAKES_CLASSES, Prediction, Predictor
from blr_keras.pipeline.prepared_input import PreparedInput
from blr_keras.pipeline.propagated import PropagatedLabels
from blr_keras.runs import inputs
from blr_keras.runs.folder import LOGS, RunFolder
from blr_keras.runs.teaching import Teaching
from blr_keras.training import events
from blr_keras.training.case import Case
from blr_keras.training.loop import strategies
from blr_keras.training.loop.state import Checkpoint, RunState
from blr_keras.training.plan import TrainingPlan
from blr_keras.training.planning import budget, planner
from blr_keras.training.preparation import TrainingData
from blr_keras.training.request import Request
from blr_keras.training.trainer import Monitoring, Trainer

_TEACHER_FRACTION = 0.6  # Of what is left of `--minutes`.


@dataclasses.dataclass(frozen=True)
class Start:
    """Where a run starts from.

    Attributes:
        model: The file of `--init_from`.
        checkpoint: The checkpoint of an unfinished run.
        asked: What identifies the run, for its own checkpoints.
        time: When the run began, by `time.monotonic`.
        folder: The run's folder, where a teacher's results may be waiting.
    """

    model: Path | None
    checkpoint: Checkpoint | None
    asked: dict[str, str]
    time: float
    folder: Path | None


@dataclasses.dataclass(frozen=True)
class TrainedRun:
    """A model, with all that its results are made from.

    Attributes:
        cases: All cases, with the model's label map. Some may have no labels.
        validation_cases: The labelled cases that training did not see.
        state: The history of the coarse network's training.
        inputs: By name, the cases that training has prepared already.
        teacher_masks: By name, the teacher's masks of the cases that have a teacher.
    """

    model: Segmenter
    predictor: Predictor
    plan: TrainingPlan
    cases: Sequence[Case]
    validation_cases: Sequence[Case]
    state: RunState
    inputs: dict[str, PreparedInput]
    teacher_masks: dict[str, PropagatedLabels]

    def predict(self, case: Case, with_labels: bool = True) -> Prediction:
        """Predicts one of the cases."""
        labels = case.labels if with_labels and case.labels.slices else None
        masks = self.teacher_masks.get(case.name)
        teacher = (lambda *_: masks) if masks else None
        prediction = self.predictor(case.source, labels, self.inputs.get(case.name), teacher)
        if self.state.validation_scores and labels:
            return prediction
        # Any error that the model holds was found on other data, or by the model before it.
        return dataclasses.replace(prediction, expected_errors=None)


def make_monitoring(
    folder: RunFolder | None, listener: events.Listener, previews: bool
) -> Monitoring:
    """Returns the monitoring that reports to a listener, and saves into any folder."""
    if not folder:
        return Monitoring(listener, previews)
    logs = folder.path / LOGS if folder.tensorboard else None
    return Monitoring(listener, previews, folder.save_checkpoint, folder.checkpoint_seconds, logs)


def fit(
    cases: Sequence[Case],
    request: Request,
    start: Start,
    strategy: str,
    monitoring: Monitoring,
    clean_up: CleanUp | None = None,
    shards: bool = False,
) -> TrainedRun:
    """Makes the plan, and trains by it.

    Args:
        cases: The cases, as they were opened.
        request: What to plan from, unless a checkpoint has the plan.
        start: Any model or checkpoint to start from.
        strategy: The `--strategy`.
        monitoring: What to report and save on the way.
        clean_up: The last stage of the run's predictions, if not the default.
        shards: `--shard`.
    """
    distribution = strategies.create(strategy, request)
    earlier = model_file.load(start.model) if start.model else None
    state = start.checkpoint.state if start.checkpoint else RunState(start.asked)
    request = state.plan.request if state.plan else state.request or request
    if request.recipe == "auto":
        request = planner.name_recipe(cases, request, earlier)
        logging.info("Using --recipe=%s.", request.recipe)
    label_map = Pipeline.of(earlier).label_map if earlier else None
    cases = inputs.reconcile(cases, label_map, any_axis=True)
    labelled = [case for case in cases if case.labels.slices]
    replicas = distribution.num_replicas_in_sync
    device = planner.pool_devices(distribution) if shards else planner.measure_device(replicas)
    targets = [dataclasses.replace(x, labels=instances.to_targets(x.labels)) for x in labelled]
    label_map = labelled[0].labels.label_map
    if label_map.is_instances and request.teacher:
        raise InputError(TEACHER_TAKES_CLASSES)
    plan = state.plan or planner.make_plan(
        targets, request, device, earlier, label_map.is_instances
    )
    if any(phase.batch_size % device.replicas for x in plan.networks for phase in x.phases):
        raise InputError(
            f"The unfinished run's batches cannot be split among {replicas} devices. Resume it on "
            "the devices that it had, or pass --overwrite and another --batch_size."
        )
    for note in plan.notes:
        logging.info("%s", note)
    data = TrainingData(targets, plan.grid, request.features)
    trainer = Trainer(plan, data, earlier, distribution, monitoring, shards, label_map)

    def replan(**changes: Any) -> None:
        changed = dataclasses.replace(trainer.plan.request, **changes)
        trainer.plan = planner.make_plan(targets, changed, device, earlier, label_map.is_instances)

    deadline = request.minutes and start.time + 60 * request.minutes
    if request.teacher:
        teaching = Teaching(request.teacher, start.folder, monitoring.listener)
        stride = _teach(teaching, data, request.teacher_stride, deadline)
        if stride != request.teacher_stride:
            replan(teacher_stride=stride)
    if deadline:
        seconds = deadline - time.monotonic()
        replan(steps=budget.TIMED_STEPS)
        replan(steps=budget.count_steps_within(seconds, trainer.time_steps(), trainer.plan))
    state.plan, state.request = trainer.plan, None
    model = trainer.fit(state, start.checkpoint)
    validation = [labelled[number] for number in plan.validation_cases]
    return TrainedRun(
        model,
        Predictor(model, None, clean_up or CleanUp(), Pipeline.of(model).propagates),
        trainer.plan,
        cases,
        validation,
        state,
        {labelled[number].name: each for number, each in data.inputs.items()},
        {labelled[number].name: each for number, each in data.teacher_masks.items()},
    )


def _teach(
    teaching: Teaching, data: TrainingData, stride: int | None, deadline: float | None
) -> int:
    """Fills `data.teacher_masks`, and returns the stride that it took.

    Args:
        teaching: How to run the teacher.
        data: The training cases. Each that has unlabelled voxels gets a teacher.
        stride: The `--teacher_stride`, if one was given.
        deadline: When the run is to end, by `time.monotonic`, if it has `--minutes`.
    """
    teachers = {
        number: teacher
        for number, case in enumerate(data.cases)
        if not case.is_fully_labelled
        and (teacher := teaching.try_out(data.labels[number], data.keep_input(number)))
    }
    if deadline and teachers and not stride:
        seconds = _TEACHER_FRACTION * (deadline - time.monotonic()) / len(teachers)
        stride = max(teacher.choose_stride(seconds) for teacher in teachers.values())
        logging.info("There is time for --teacher_stride=%d.", stride)
    for number, teacher in teachers.items():
        data.teacher_masks[number] = teaching.propagate_labels(teacher, stride or 1)
    return stride or 1
