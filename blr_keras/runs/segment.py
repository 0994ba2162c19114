"""The whole job as one call on arrays."""

import os
import time
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from blr_keras import data
from blr_keras.errors import InputError
from blr_keras.pipeline import devices, prediction
from blr_keras.training.loop.phases import Records
from blr_keras.training.loop.state import RunState
from blr_keras.training.settings import Settings
from blr_keras.training.trainer import Trainer
from blr_keras.training.volume_trainer import VolumeTrainer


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
    started = time.monotonic()
    features = os.fspath(features) if features else None
    settings = Settings(
        recipe, size, steps=steps, rank=rank, seed=seed, features=features, minutes=minutes
    )
    source = data.array_source(video, "video")
    known = data.labels_from_arrays(labels, source.shape, axis)
    devices.announce()
    kind = VolumeTrainer if settings.chosen_recipe.voxels else Trainer
    trainer = kind([source], [known], settings)
    if minutes:
        trainer.settings = trainer.within(60 * minutes - (time.monotonic() - started))
    model = trainer.fit(RunState({}, {}), Records(progress=verbose))
    seen = trainer.scenes[0] if isinstance(trainer, Trainer) else None
    classes = prediction.predict(model, source, labels=known, seen=seen).classes()
    return known.label_map.to_ids(classes)
