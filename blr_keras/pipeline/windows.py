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
    """Windows of about `length` slices, or of as many as fit. Each starts on the coarsest grid."""
    depth, cell = shape[0], design.cell()[0]
    if length is None:
        length = Plan(design, shape, devices.kind()).largest_depth(devices.memory())
        if length < min(depth, 3 * cell):
            raise InputError(
                f"Slices of {shape[1]}x{shape[2]} are too large for the memory here, "
                f"even {3 * cell} at a time. Train the model with a smaller --size."
            )
        if design.is_flat:
            length = min(length, max(1, _FLAT_VOXELS // (shape[1] * shape[2])))
    if length >= depth or design.is_flat:
        return Window(length)
    margin = max(1, min(length // 4, _MOST_CONTEXT) // cell) * cell
    stride = max(1, (length - 2 * margin) // cell) * cell
    logging.info("Predicting in overlapping windows of %d slices.", stride + 2 * margin)
    return Window(stride, margin)
