"""How soon after Run the viewer shows masks from the network, once its process is warm.

  python scripts/experiments/first_masks.py --input=slices/ --truth=masks.tif

It crops the input to 20x384x384, labels three slices as the ground truth has them, presses Run
without a window, and cancels at the first masks of another slice. Without flags, the volume is
synthetic. On a busy machine, go by the training process's processor seconds.
"""

import contextlib
import sys
import tempfile
import threading
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).absolute().parents[2]))

import numpy as np
import psutil
from scipy import ndimage

from blr_keras import data
from blr_keras.cli import options
from blr_keras.cli.main import run
from blr_keras.errors import InputError
from blr_keras.evaluation.measures import mean_jaccard
from blr_keras.viewer.activity import Activity
from blr_keras.viewer.painting import label_files
from blr_keras.viewer.painting.snapshot import Plane
from blr_keras.viewer.projects.images import ArrayImage
from blr_keras.viewer.projects.project import Project
from blr_keras.viewer.runner import Runner
from blr_keras.viewer.running import messages
from blr_keras.viewer.running.process import TrainingProcess

FLAGS, _define = options.new_flags()
_define.path("input", None, "A volume of at least 20x384x384.")
_define.path("truth", None, "Its label volume.")
_define.list("recipes", ["quick", "auto"], "One run each, in this order, in one process.")

_SHAPE, _LABELLED, _WATCHED = (20, 384, 384), [2, 9, 17], Plane(0, 12)


def main() -> None:
    volume, truth = _read_crop() if FLAGS.input else _draw_blobs()
    with contextlib.ExitStack() as stack:
        project = Project.create(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        stack.callback(project.close)
        process = stack.enter_context(contextlib.closing(TrainingProcess()))
        project.add(image := project.prepare(ArrayImage("crop", volume)))
        sparse = np.zeros_like(truth)
        sparse[_LABELLED] = truth[_LABELLED]
        project.take_labels(image, label_files.read_array(sparse, image.source))
        started = time.monotonic()
        process.perform(messages.Ping(), threading.Event(), lambda _: None)
        print(f"Warm after {time.monotonic() - started:.1f} s ({_measure_training():.1f} s busy).")
        process.watch(messages.Watch(image.name, _WATCHED))
        print("| Recipe | Seconds | Processor seconds of training | J of those masks |")
        print(f"{'|---' * 4}|")
        for project.recipe in FLAGS.recipes:
            seconds, busy, mask = _time_run(project, process)
            j = mean_jaccard((mask > 0).astype(int), (truth[_WATCHED.key] > 0).astype(int))
            print(f"| {project.recipe} | {seconds:.1f} | {busy:.1f} | {j or 0:.2f} |", flush=True)


def _time_run(project: Project, process: TrainingProcess) -> tuple[float, float, np.ndarray]:
    """Returns the seconds until the first preview, the processor's seconds, and that mask."""
    activity, shown = Activity(""), project.image.masks.numbers
    started, busy = time.monotonic(), _measure_training()
    Runner(project, process, activity).train()
    while not shown.patch:
        time.sleep(0.02)
        activity.poll()
        if not activity.is_busy:
            raise InputError(f"The run ended without a preview. {activity.error}")
    found = time.monotonic() - started, _measure_training() - busy, shown[_WATCHED.key]
    activity.cancelled.set()
    process.cancel()
    activity.poll(wait=True)
    process.perform(messages.Ping(), threading.Event(), lambda _: None)
    return found


def _measure_training() -> float:
    """Returns the processor seconds of the training process so far."""
    return sum(sum(each.cpu_times()[:2]) for each in psutil.Process().children())


def _read_crop() -> tuple[np.ndarray, np.ndarray]:
    options.require(FLAGS, "truth")
    crop = np.s_[: _SHAPE[0], : _SHAPE[1], : _SHAPE[2], 0]
    volume, truth = (data.open_volume(x).read()[crop] for x in (FLAGS.input, FLAGS.truth))
    if volume.shape != _SHAPE:
        raise InputError(f"{FLAGS.input} is smaller than 20x384x384. Give a larger volume.")
    return volume, truth


def _draw_blobs() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    smooth = ndimage.gaussian_filter(rng.normal(size=_SHAPE), (2, 14, 14))
    truth = (smooth > smooth.std()).astype(np.uint8)
    return rng.normal(150 - 50.0 * truth, 30).clip(0, 255).astype(np.uint8), truth


if __name__ == "__main__":
    sys.exit(run(sys.modules[__name__], sys.argv[1:], "python scripts/experiments/first_masks.py"))
