"""How many slices a network predicts at a time."""

from collections.abc import Sequence

from absl import logging

from blr_keras.errors import InputError
from blr_keras.models.architecture import Architecture
from blr_keras.models.plan import Plan
from blr_keras.pipeline import devices
from blr_keras.pipeline.slices import Window

_MOST_CONTEXT = 32  # Slices at each end of a window.
_FLAT_VOXELS = 2**18  # Slices that need no context gain no speed from larger windows.


def choose(design: Architecture, shape: Sequence[int], length: int | None = None) -> Window:
    """Returns the window in which a network predicts a volume of `shape`, with any channels last.

    It has about `length` slices, or else as many as fit the memory. Windows start at multiples of
    the total stride, so that each sees the coarse levels as the whole volume would.
    """
    depth, total_stride = shape[0], design.total_stride()[0]
    if length is None:
        length = Plan(design, shape[:3], devices.kind(), *shape[3:]).largest_depth(devices.memory())
        if length < min(depth, 3 * total_stride):
            raise InputError(
                f"Slices of {shape[1]}x{shape[2]} are too large for the memory here, "
                f"even {3 * total_stride} at a time. Train the model with a smaller --size."
            )
        if design.is_flat:
            length = min(length, max(1, _FLAT_VOXELS // (shape[1] * shape[2])))
    if length >= depth or design.is_flat:
        return Window(length)
    margin = max(1, min(length // 4, _MOST_CONTEXT) // total_stride) * total_stride
    stride = max(1, (length - 2 * margin) // total_stride) * total_stride
    logging.info("Predicting in overlapping windows of %d slices.", stride + 2 * margin)
    return Window(stride, margin)
