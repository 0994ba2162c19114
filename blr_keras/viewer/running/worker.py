"""What runs in the training process: one task after another, with TensorFlow loaded only once."""

import dataclasses
import gc
import importlib
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from pathlib import Path

import numpy as np

from blr_keras import processes
from blr_keras.data import cases
from blr_keras.data.disk_cache import DiskCache
from blr_keras.errors import InputError, TrainingError
from blr_keras.evaluation.suggest import CrossingUncertainty
from blr_keras.pipeline import model_file
from blr_keras.runs import held_warnings, runtime
from blr_keras.runs.folder import RunFolder
from blr_keras.runs.job import Job
from blr_keras.runs.predict_job import PredictJob
from blr_keras.training import events
from blr_keras.training.case import Case
from blr_keras.viewer.results.stored import StoredMasks, measure_uncertainty
from blr_keras.viewer.running import messages, runs

_SECONDS_BETWEEN_UPDATES = 0.2  # More would only fill the pipe.
_FIRST_PREVIEW_STEP = 20  # After only 10 steps, the masks of mitochondria were still empty.
_SECONDS_BETWEEN_PREVIEWS = 1.0
_PREVIEW_FRACTION = 0.1  # Upper limit of the time that previews of one slice take.


def serve(send: processes.Send) -> None:
    """Does each `Task` that the viewer sends, and answers it with `Finished` or an error."""
    runtime.configure()
    runtime.share_cores()  # As every recipe of the viewer would, had it a process of its own.
    runtime.start_tensorflow()
    importlib.import_module("blr_keras.runs.results")
    import keras

    watch = None
    while True:
        message = processes.take()
        if isinstance(message, messages.Watch):
            watch = message
        elif isinstance(message, messages.Task):  # A cancellation has come too late for its task.
            listener = Listener(send, lambda: processes.take(wait=False), watch)
            try:
                with held_warnings.holding() as held:
                    finished = _perform(message, listener)
                    send(dataclasses.replace(finished, notes=[*finished.notes, *held.take()]))
            except CancelledError:
                send(CancelledError())
            except (InputError, TrainingError, OSError) as error:
                send(InputError(str(error)))
            watch = listener.watch
            del listener
            keras.backend.clear_session()
            gc.collect()


def _perform(task: messages.Task, listener: "Listener") -> messages.Finished:
    from blr_keras.pipeline.prediction import Predictor
    from blr_keras.runs.results import report_slices

    if isinstance(task, messages.Ping):
        return messages.Finished()
    if isinstance(task, PredictJob):
        return messages.Finished(notes=[_predict_folder(task)])
    listener.folder = task.folder
    if isinstance(task, messages.Train):
        pairs = zip(task.inputs, task.labels, strict=True)
        opened = [Case(each.name, each.open(), labels) for each, labels in pairs]
        for each in opened:
            if each.labels.other_planes and each.source.geometry.time_axis is None:
                listener.crossing[each.name] = CrossingUncertainty(each.labels.axis)
        listener.are_instances = task.labels[0].label_map.is_instances
        folder = RunFolder(task.folder, overwrite=True, flags=task.flags)
        job = Job(opened, task.request, folder, task.start, previews=True)
        predictor = job.run(listener)[0].predictor
    else:
        name, predictor = task.input.name, Predictor(model_file.load(task.model))
        listener.are_instances = predictor.pipeline.label_map.is_instances
        listener(events.PredictionStarted(name, 1, 1))
        prediction = report_slices(predictor(task.input.open()), name, listener)
        listener(events.PredictionFinished(name, prediction, None))
    return messages.Finished(predictor.pipeline.label_map, predictor.pipeline.grid.label_axis)


def _predict_folder(job: PredictJob) -> str:
    if not cases.is_collection(job.input):  # It holds the frames of one.
        return f"The masks are in {job.run_on_one()}."
    tally = job.run_on_folder()
    made = tally.count - len(tally.failed) - tally.unrecorded
    return f"Masks for {made} of {tally.count} are in {job.outputs.masks}."


class Listener:
    """Turns a job's events into messages, and stores its masks.

    Args:
        send: Sends each `Update` to the viewer.
        take: Returns the viewer's next message, or None if there is none yet.
        watch: The slice to send previews of, until the viewer names another.

    Attributes:
        folder: The folder of the run that gets the masks.
        are_instances: Whether the masks hold the numbers of objects, not classes.
        crossing: The uncertainty along the other axes, for each image that has paint on several.
    """

    def __init__(
        self, send: processes.Send, take: Callable[[], object], watch: messages.Watch | None
    ) -> None:
        self._send, self._take, self.watch, self.folder = send, take, watch, Path()
        self.are_instances = False
        self.crossing: dict[str, CrossingUncertainty] = {}
        self._next_update = self._next_preview = 0.0
        self._offer: events.PreviewOffered | None = None
        self._previewed: messages.Watch | None = None
        self._has_new_weights = False
        self._uncertainty = DiskCache((), dtype=None)

    def __call__(self, event: events.Event) -> None:
        while (message := self._take()) is not None:
            if not isinstance(message, messages.Watch):
                raise CancelledError
            self.watch = message
        match event:
            case events.SliceTracked(done, count, seconds_left):
                self._report(f"SAM 2.1 is on slice {done} of {count}", seconds_left)
            case events.PreviewOffered():
                self._offer, self._has_new_weights = event, True
            case events.StepTaken(activity, step, _, seconds_left):
                self._report(activity.capitalize(), seconds_left)
                self._preview(step)
            case events.PredictionStarted(name):
                self._uncertainty = DiskCache((), dtype=None)
                self._send(messages.Progress(f"Segmenting {name}"))
            case events.SlicePredicted(name, index, count, probabilities):
                if index == len(self._uncertainty):  # Not on a further pass.
                    self._uncertainty.extend([measure_uncertainty(probabilities)])
                if name in self.crossing:
                    self.crossing[name].add(index, probabilities)
                self._report(f"Segmenting {name}: slice {index + 1} of {count}", None)
            case events.PredictionFinished():
                self._store(event)

    def _report(self, text: str, seconds_left: float | None) -> None:
        if time.monotonic() >= self._next_update:
            self._next_update = time.monotonic() + _SECONDS_BETWEEN_UPDATES
            self._send(messages.Progress(text, seconds_left))

    def _preview(self, step: int) -> None:
        """Sends the watched slice at once if it is another, and else from time to time."""
        started, watch = time.monotonic(), self.watch
        is_due = self._has_new_weights and started >= self._next_preview
        if not (self._offer and watch and (is_due or watch != self._previewed)):
            return
        if step < _FIRST_PREVIEW_STEP:
            return
        probabilities = self._offer.predict(watch.name, *watch.plane)
        if probabilities is not None:
            self._send(messages.Preview(watch, step, probabilities))
        took = time.monotonic() - started if self._previewed else 0  # The first is mostly tracing.
        self._next_preview = started + max(_SECONDS_BETWEEN_PREVIEWS, took / _PREVIEW_FRACTION)
        self._previewed, self._has_new_weights = watch, False

    def _store(self, event: events.PredictionFinished) -> None:
        prediction = event.prediction
        by_slice = prediction.uncertainty().tolist()  # This computes any slices that are missing.
        crossing = self.crossing.get(event.name)
        across = {axis: x.tolist() for axis, x in crossing.by_axis().items()} if crossing else {}
        classes, objects = prediction.masks, None
        if self.are_instances:
            classes, objects = DiskCache((each > 0 for each in classes), np.uint8), classes
        found = classes, self._uncertainty, by_slice, event.expected_j, across
        StoredMasks(prediction.axis, *found).save(
            runs.locate_masks(self.folder, event.name), objects
        )
        self._send(messages.Progress(f"Writing the results of {event.name}"))
