"""From a network that works slice by slice to a 3D one that starts where it left off."""

import dataclasses
import math

import numpy as np

from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline.model import Pipeline, TrainedModel


def inflate(flat: Segmenter) -> Segmenter:
    """The same network with 3x3x3 kernels and all axes coarsened. On a still clip, the two agree.

    Each kernel goes into the middle plane of taps, and reads the bands that are sums over time.
    """
    design = dataclasses.replace(flat.architecture, kernel_size=3, axes=None)
    model = TrainedModel(Pipeline.of(flat), **dataclasses.asdict(design), name=flat.name)
    model.build((None, None, None, None, flat.input_spec.axes[-1]))
    model.lift.set_weights(flat.lift.get_weights())
    model.head.set_weights(flat.head.get_weights())
    for level, old, new in zip(design.levels, flat.stack.blocks, model.stack.blocks, strict=True):
        kernel, bias = old.get_weights()
        bands = kernel.reshape(1, 3, 3, design.width, *[1, 4] * level, -1)
        padding = [(1, 1), *[(0, 0)] * 3, *[(0, 1), (0, 0)] * level, (0, 0)]
        wide = np.pad(bands, padding).reshape(new.kernel.shape)
        # A layer divides its kernel by the root of the fan-in. A sum over time grows by √2 a level.
        new.set_weights([wide * math.sqrt(wide.size / kernel.size), bias * 2 ** (level / 2)])
    return model
