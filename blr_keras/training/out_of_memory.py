"""Going on with smaller examples when a step does not fit after all.

A plan cannot know cuDNN's workspace, nor what other programs take of a card.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import tensorflow as tf
from absl import logging

from blr_keras.data.formats.source import format_shape
from blr_keras.errors import TrainingError
from blr_keras.models.segmenter import Segmenter
from blr_keras.training.loop.state import RunState
from blr_keras.training.settings import Settings

_SHRINK = 0.6  # Each try compiles the step again, so few must do.
_SHORTEST = 16
# When cuDNN finds no room for any algorithm, the error is of another class.
_SIGNS = ("resource_exhausted", "out of memory", "oom when", "alloc_failed")


def going_on(
    train: Callable[[Settings], None],
    settings: Settings,
    state: RunState,
    model: Segmenter,
    shape: Sequence[int],
) -> Settings:
    """Calls `train`, which goes on from `state`, until it ends. Returns the settings it ended with.

    `shape` is that of the largest input. `state` keeps any smaller extent for a resumed run.
    """
    while True:
        try:
            train(settings)
        except tf.errors.OpError as error:
            # One worker cannot change its steps alone.
            shared = isinstance(
                model.distribute_strategy, tf.distribute.MultiWorkerMirroredStrategy
            )
            if shared or not _is_out_of_memory(error):
                raise
        else:
            return settings
        extent = _extent(settings, len(state.losses), shape)
        window, *crop = smaller = _smaller(extent, model.architecture.total_stride())
        logging.warning(
            "Step %d ran out of memory on %s voxels. Going on with parts of %s.",
            len(state.losses) + 1,
            *map(format_shape, (extent, smaller)),
        )
        changes = {"window": window} if window < extent[0] else {"crop": tuple(crop)}
        settings = dataclasses.replace(settings, **changes)
        state.picked.update(changes)


def _is_out_of_memory(error: tf.errors.OpError) -> bool:
    has_sign = any(sign in error.message.lower() for sign in _SIGNS)
    return has_sign or isinstance(error, tf.errors.ResourceExhaustedError)


def _extent(settings: Settings, step: int, shape: Sequence[int]) -> list[int]:
    """The size of that step's examples."""
    phases = settings.phases()
    ends = itertools.accumulate(phase.steps for phase in phases[:-1])
    depth, *plane = phases[sum(step >= end for end in ends)].extent(shape)
    return [min(depth, settings.window or depth), *map(min, settings.crop or plane, shape[1:])]


def _smaller(extent: Sequence[int], total_stride: Sequence[int]) -> list[int]:
    """With its longest axis cut."""
    axis = extent.index(max(extent))
    if extent[axis] <= max(_SHORTEST, total_stride[axis]):
        raise TrainingError(
            f"Even a step on {format_shape(extent)} voxels runs out of memory. Lower --batch_size "
            "or --rank, or end other programs that use the device."
        )
    cells = max(1, int(_SHRINK * extent[axis]) // total_stride[axis])
    return [*extent[:axis], cells * total_stride[axis], *extent[axis + 1 :]]
