"""Every layer and model that can be saved, each with an input that it takes."""

from functools import partial

import numpy as np

import blr_keras as blr
from blr_keras.layers import alternatives


def _stack(dtype=None, trainable=True, **options):
    blocks = [blr.SymmetricBLR(2, 3, "tanh", dtype=dtype, **options) for _ in range(2)]
    return blr.LeapfrogStack(blocks, [1, 0], dtype=dtype, trainable=trainable, axes=(1, 2))


def _segmenter(dtype=None, trainable=True, **options):
    model = blr.Segmenter(3, 2, levels=[1, 0], width=4, dtype=dtype, trainable=trainable)
    for block in model.stack.blocks:
        for name, value in options.items():
            setattr(block, name, value)
    return model


# A smooth activation, since 16-bit rounding would flip some of a ReLU's gradients.
WEIGHTED = {
    "SymmetricBLR": partial(blr.SymmetricBLR, 2, (1, 3, 3), "tanh", max_rank=3),
    "LeapfrogStack": _stack,
    "Segmenter": _segmenter,
    "FullSymmetric": partial(alternatives.FullSymmetric, activation="tanh"),
    "Standard": partial(alternatives.Standard, activation="tanh"),
    "Lean": partial(alternatives.Lean, star=True, activation="tanh"),
    "Circulant": partial(alternatives.Circulant, activation="tanh"),
    "SqueezeExpand": partial(alternatives.SqueezeExpand, 2, activation="tanh"),
}
ALL = {
    "HaarCoarsen": lambda **options: blr.HaarCoarsen(**options),
    "HaarRefine": lambda **options: blr.HaarRefine((0, -1), **options),
    **WEIGHTED,
}
FREE_SHAPE = (None, None, None, 4)


def example(batch=2, sizes=(2, 4, 6)):
    return np.random.default_rng(0).normal(size=(batch, *sizes, 4)).astype(np.float32)
