"""The whole job as one call on arrays."""

import os
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from blr_keras import data
from blr_keras.errors import InputError
from blr_keras.pipeline import devices
from blr_keras.runs.job import Job
from blr_keras.runs.progress_line import ProgressLine
from blr_keras.training import events
from blr_keras.training.case import Case
from blr_keras.training.request import Request


def segment(
    video: ArrayLike,
    labels: Mapping[int, ArrayLike] | ArrayLike,
    *,
    axis: int = 0,
    size: str | Sequence[int] = "auto",
    steps: int | None = None,
    rank: int | Sequence[int] | str | None = None,
    seed: int = 0,
    recipe: str = "auto",
    features: str | os.PathLike[str] | None = None,
    minutes: float | None = None,
    verbose: bool = True,
) -> np.ndarray:
    """Trains a network on the labelled slices, and returns masks for the whole input.

    Args:
        video: A video or volume, `(frames, height, width)` or with channels last, of any scale.
        labels: `{index: mask}` for some slices, or an array for all. Masks hold whole ids, with
            255 for unlabelled pixels; masks of only 0 and 255 mean background and object.
        axis: The axis that those indices count along.
        size, steps, rank, seed, recipe, features, minutes: As the flags of `blr-keras train`.
        verbose: Whether to show progress on standard error.

    Returns:
        The ids of `labels`, in an array of shape `(frames, height, width)`.
    """
    if axis not in range(3):
        raise InputError(f"axis must be 0, 1 or 2, not {axis!r}.")
    features = os.fspath(features) if features else None
    request = Request(
        recipe, size, steps=steps, rank=rank, seed=seed, features=features, minutes=minutes
    )
    source = data.array_source(video, "video")
    known = data.labels_from_arrays(labels, source.shape, axis)
    devices.announce()
    job = Job([Case("video", source, known)], request)
    trained, _ = job.run(ProgressLine() if verbose else events.ignore)
    (case,) = trained.cases
    return case.labels.label_map.to_ids(trained.predict(case).classes())
