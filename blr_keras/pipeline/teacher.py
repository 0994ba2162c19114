"""The teacher: SAM 2.1 as one more way to propagate labels to every slice."""

import contextlib
import functools
import hashlib
import math
import statistics
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from absl import logging

from blr_keras.data import Labels
from blr_keras.data.disk_cache import DiskCache
from blr_keras.data.formats.npy import write_npy
from blr_keras.errors import InputError
from blr_keras.evaluation.measures import mean_jaccard
from blr_keras.imaging import planes
from blr_keras.imaging.pretrained import tracking
from blr_keras.imaging.pretrained.weights import SAM2, WEIGHTS_FILE
from blr_keras.pipeline.propagated import PropagatedLabels
from blr_keras.pipeline.slices import Stream
from blr_keras.processes import Worker

_SIDE = 1024  # Of the model's input. Larger slices would only fill the disk.
# Ratio of the error in tracking to that in validation, where no neighbouring slice helps.
_TRACKING_ERROR_RATIO = 0.8
_TEMPERATURE = 2  # Its logits are so sure that a mean would be a choice of one model or the other.
# The network is validated before it learns from the teacher, so it is better than its figure says.
_MAX_WEIGHT = 0.6
_GREY_PERCENTILES = 0.5, 99.5
# Without this, glibc returns each large tensor to the system, and the next one starts on new pages.
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**30), "MALLOC_TRIM_THRESHOLD_": str(2**31)}

# Gets the slices that are done, how many there are, and the seconds that the rest will take.
Report = Callable[[int, int, float], None]


class Teacher:
    """SAM 2.1 on one input. Its results are kept, so nothing is computed twice.

    Args:
        name: Value of `--teacher`.
        slices: The input's raw values, along the axis of the labels.
        labels: The input's labels, on at least one slice.
        cache: The folder in which each input's results get a folder.
    """

    def __init__(self, name: str, slices: Stream, labels: Labels, cache: Path | None) -> None:
        self._labels, self._depth = labels, len(slices)
        self._scratch = tempfile.TemporaryDirectory()
        scratch = Path(self._scratch.name)
        _write_rgb(scratch / "images.npy", slices)
        objects = len(labels.label_map.ids) - 1
        self._task = tracking.Task(
            SAM2.find(name), scratch / "images.npy", dict(labels.slices), labels.whole, objects
        )
        self._folder = (cache or scratch) / _digest(self._task)

    @functools.cached_property
    def error(self) -> float:
        """The 1 - J on labelled slices that it is not shown, or NaN if the labels cannot tell."""
        return self._measure_error(
            self._validation, tracking.pick_validation_slices(self._labels.slices)
        )

    def estimate_seconds(self, stride: int) -> float:
        """Returns the time that tracking through every `stride`th slice has yet to take."""
        timing = self._validation.read_timing() or {}
        missing = len(self._list_missing(stride))
        return missing and timing["seconds_to_start"] + missing * timing["seconds_per_slice"]

    def choose_stride(self, seconds: float) -> int:
        """Returns the smallest stride that takes no longer than that, or else the largest."""
        strides = range(1, self._depth + 1)
        return next((k for k in strides if self.estimate_seconds(k) <= seconds), self._depth)

    def propagate_labels(self, stride: int, report: Report) -> PropagatedLabels:
        """Tracks the objects through every `stride`th slice. Of the others it says nothing."""
        results = self._get_results(stride)
        indices = tracking.pick_slices(self._depth, self._labels.slices, stride)
        if self._list_missing(stride):
            seconds = self.estimate_seconds(stride)
            logging.info(
                "The teacher takes about %d min for %d slices. For less, give --teacher_stride.",
                math.ceil(seconds / 60),
                len(self._list_missing(stride)),
            )
            for _ in self._run(tracking.track, results, stride):
                done = len(indices) - len(self._list_missing(stride))
                report(done, len(indices), self.estimate_seconds(stride))
        nothing = 0 * np.load(results.get_path(indices[0]))
        is_tracked = np.isin(range(self._depth), indices)
        logits = (
            _add_background(np.load(results.get_path(index)) if tracked else nothing) / _TEMPERATURE
            for index, tracked in enumerate(is_tracked)
        )
        # Only tracking tells look-alike objects apart, so its own validation may show it better.
        reached = tracking.pick_validation_slices(self._labels.slices)[1:]
        error = np.fmin(_TRACKING_ERROR_RATIO * self.error, self._measure_error(results, reached))
        errors = np.where(is_tracked, error, np.inf)
        return PropagatedLabels(DiskCache(logits, np.float16), errors, _MAX_WEIGHT)

    @functools.cached_property
    def _validation(self) -> tracking.Results:
        results = tracking.Results(self._folder)
        if not results.read_timing():
            logging.info("Trying the teacher on the labelled slices.")
            list(self._run(tracking.validate, results))
        return results

    def _measure_error(self, results: tracking.Results, indices: Iterable[int]) -> float:
        """Returns the mean 1 - J of some labelled slices' validation, or NaN if none counts."""
        js = []
        for index in indices:
            logits = _add_background(np.load(results.get_path(index, validation=True)))
            mask = self._labels.slices[index]
            js.append(mean_jaccard(planes.resize(logits, mask.shape).argmax(axis=-1), mask))
        known = [j for j in js if j is not None]
        return 1 - statistics.fmean(known) if known else math.nan

    def _get_results(self, stride: int) -> tracking.Results:
        return tracking.Results(self._folder / f"stride {stride}")

    def _list_missing(self, stride: int) -> list[int]:
        indices = tracking.pick_slices(self._depth, self._labels.slices, stride)
        return [
            index for index in indices if not self._get_results(stride).get_path(index).exists()
        ]

    def _run(self, function: Callable, *arguments: object) -> Iterator[int]:
        """Yields what a function of `tracking` sends from a process of its own."""
        log = Path(self._scratch.name, "log")
        worker = Worker(function, self._task, *arguments, log=log, environment=_KEEP_FREED_MEMORY)
        with contextlib.closing(worker):
            yield from worker.receive()
            if failure := worker.describe_failure():
                raise InputError(
                    f"The teacher {failure.rstrip('.')}. Check the memory, the disk and the "
                    "files of --teacher. The same command resumes it."
                )


def _add_background(logits: np.ndarray) -> np.ndarray:
    """The model gives each object a logit against a background of 0."""
    return np.pad(logits.astype(np.float32), [(0, 0), (0, 0), (1, 0)])


def _write_rgb(path: Path, slices: Stream) -> None:
    """Writes slices as the model takes them. All but 8-bit colour is stretched to its range."""
    first = next(iter(slices))
    size, is_colour = [min(each, _SIDE) for each in first.shape[:2]], first.shape[-1] == 3

    def merge_channels(x: np.ndarray) -> np.ndarray:
        return x if is_colour else x.mean(axis=-1, keepdims=True, dtype=np.float32)

    low, high = 0.0, 255.0
    if not is_colour or first.dtype != np.uint8:
        step = 4 + int(math.sqrt(len(slices) * math.prod(first.shape[:2]) / 1e8))
        sample = [merge_channels(each[::step, ::step]).copy() for each in slices]
        low, high = np.percentile(sample, _GREY_PERCENTILES)

    def to_rgb(x: np.ndarray) -> np.ndarray:
        x = np.clip((planes.resize(merge_channels(x), size) - low) / (high - low or 1), 0, 1)
        return np.broadcast_to(np.round(255 * x), (*size, 3))

    write_npy(path, map(to_rgb, slices), (len(slices), *size, 3), np.dtype(np.uint8))


def _digest(task: tracking.Task) -> str:
    """Returns a short name for all that decides the teacher's results."""
    digest = hashlib.sha256(repr((task.objects, task.whole)).encode())
    for path in (task.weights / WEIGHTS_FILE, task.images):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    for index, mask in sorted(task.masks.items()):
        digest.update(b"%d:" % index + mask.tobytes())
    return digest.hexdigest()[:16]
