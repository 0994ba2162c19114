"""Small images, and a stand-in for the training process that needs no TensorFlow."""

import json
import threading
import zipfile
from concurrent.futures import CancelledError

import numpy as np
import tifffile

from blr_keras import data
from blr_keras.errors import InputError
from blr_keras.evaluation.forecast import ExpectedJ
from blr_keras.runs import flag_files
from blr_keras.viewer.results.stored import StoredMasks
from blr_keras.viewer.running import messages, runs

SHAPE = (6, 16, 20)
OBJECT = 2  # The number of a new project's first class.


def blobs(seed=0):
    """A noisy volume with a bright box and a bright speck, and where those are."""
    truth = np.zeros(SHAPE, bool)
    truth[1:5, 3:9, 4 + seed : 12 + seed] = truth[3, 13, 1] = True
    noise = np.random.default_rng(seed).integers(0, 60, SHAPE)
    return (noise + 150 * truth).astype(np.uint8), truth


def write_stack(path, seed=0):
    """Writes `blobs` as ImageJ does, with voxels of 20 x 0.5 x 0.5 µm."""
    stated = {"axes": "ZYX", "spacing": 20, "unit": "um"}
    tifffile.imwrite(path, blobs(seed)[0], imagej=True, resolution=(2, 2), metadata=stated)
    return path


def stroke(drawing, plane, where, number):
    """Paints on a slice as a brush does."""
    key = list(where)
    key.insert(plane.axis, plane.position)
    drawing.brush(tuple(key), number, plane.axis)
    drawing.end_stroke()


def to_ids(labels, shape=SHAPE):
    """The ids of a whole volume, with -1 where it is unlabelled."""
    volume = np.full(shape, -1)
    for index, classes in labels.slices.items():
        np.moveaxis(volume, labels.axis, 0)[index] = np.array([*labels.label_map.ids, -1])[classes]
    return volume


def finish(bench):
    """Waits for the work in hand, and returns what it says."""
    bench.poll(wait=True)
    assert not (error := bench.activity.error or bench.save_error), error
    return bench.activity.status.text


class FakeProcess:
    """Its model takes what is bright for the last class.

    Attributes:
        tasks: All that it has been given.
        may_finish: While this is clear, a run stays at its preview.
        failure: The reason for which the next tasks fail.
        found: If set, the voxels that the next models take for that class instead. For a
            model of instances, they are the objects' numbers.
    """

    def __init__(self):
        self.tasks, self.watched, self.failure, self.found = [], None, None, None
        self.previewed, self.may_finish = threading.Event(), threading.Event()
        self.may_finish.set()

    def warm_up(self):
        pass

    def watch(self, watch):
        self.watched = watch

    def cancel(self):
        self.may_finish.set()

    close = cancel

    def perform(self, task, cancelled, on_update, meanwhile=lambda: None):
        self.tasks.append(task)
        if self.failure:
            raise InputError(self.failure)
        if isinstance(task, messages.Apply):
            label_map = data.LabelMap.from_config(json.loads(read_model(task.model)))
            self._predict(task.input, task.folder, label_map, 0, None)
            return messages.Finished(label_map, 0)
        label_map, axis = task.labels[0].label_map, task.labels[0].axis
        if not self.may_finish.is_set():
            meanwhile()
            last = np.eye(len(label_map.ids), dtype=np.float32)[-1]
            on_update(messages.Preview(self.watched, 20, np.tile(last, (4, 5, 1))))
            self.previewed.set()
            self.may_finish.wait()
        if cancelled.is_set():
            raise CancelledError
        for each, labels in zip(task.inputs, task.labels, strict=True):
            validates = len(labels.whole) > 1 and not task.start
            j, others = ExpectedJ(0.9) if validates else None, labels.other_planes
            self._predict(
                each, task.folder, label_map, axis, j, {*range(3)} - {axis} if others else ()
            )
        with runs.writing(task.folder, "model.keras") as path:
            write_model(path, label_map)
        with runs.writing(task.folder, "train.flags") as path:
            path.write_text(flag_files.to_text(task.flags))
        return messages.Finished(label_map, axis)

    def _predict(self, input, folder, label_map, axis, expected_j, other_axes=()):
        bright = input.open().read()[..., 0] > 100 if self.found is None else self.found
        objects = np.moveaxis(bright, axis, 0).astype(np.uint16)
        bright = objects > 0
        classes = (bright * (len(label_map.ids) - 1)).astype(np.uint8)
        by_slice = np.linspace(0, 1, len(bright)).tolist()
        across = {each: [0.5] * input.open().shape[each] for each in other_axes}
        stored = StoredMasks(
            axis, classes, bright.astype(np.uint8) * 7, by_slice, expected_j, across
        )
        stored.save(
            runs.locate_masks(folder, input.name), objects if label_map.is_instances else None
        )


def write_model(path, label_map):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("classes.json", json.dumps(label_map.to_config()))
    return path


def read_model(path):
    with zipfile.ZipFile(path) as archive:
        return archive.read("classes.json")
