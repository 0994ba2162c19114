"""Every layer and model that can be saved, each with an input that it takes."""

from functools import partial

import numpy as np

import blr_keras as blr


def _stack(dtype=None, trainable=True, **options):
    blocks = [blr.SymmetricBLR(2, 3, "tanh", dtype=dtype, **options) for _ in range(2)]
    return blr.LeapfrogStack(blocks, [1, 0], dtype=dtype, trainable=trainable, axes=(1, 2))


def _model(kind, dtype=None, trainable=True, **options):
    model = kind(3, 2, width=4, dtype=dtype, trainable=trainable)
    for block in model.stack.blocks:
        for name, value in options.items():
            setattr(block, name, value)
    return model


_RESAMPLING = {"levels": [1], "axes": [2], "collapse_axes": [0], "upscale": (1, 2)}
# A smooth activation, since 16-bit rounding would flip some of a ReLU's gradients.
WEIGHTED = {
    "SymmetricBLR": partial(blr.SymmetricBLR, 2, (1, 3, 3), "tanh", max_rank=3),
    "LeapfrogStack": _stack,
    "Segmenter": partial(_model, partial(blr.Segmenter, levels=[1, 0], activation="tanh")),
    "ReversibleNet": partial(_model, partial(blr.ReversibleNet, activation="tanh", **_RESAMPLING)),
    "FullSymmetric": partial(blr.blocks.FullSymmetric, activation="tanh"),
    "Normalized": partial(blr.blocks.Normalized, 2, activation="tanh"),
    "Standard": partial(blr.blocks.Standard, activation="tanh"),
    "Lean": partial(blr.blocks.Lean, star=True, activation="tanh"),
    "Circulant": partial(blr.blocks.Circulant, activation="tanh"),
    "SqueezeExpand": partial(blr.blocks.SqueezeExpand, 2, activation="tanh"),
}
ALL = {
    "HaarCoarsen": lambda **options: blr.HaarCoarsen(**options),
    "HaarRefine": lambda **options: blr.HaarRefine((0, -1), **options),
    **WEIGHTED,
}
# What is no layer has its tests in `test_training.py`.
OTHERS = {"AdaptiveRank", "Dice", "DiceCrossEntropy", "RandomPatch"}
FREE_SHAPE = (None, None, None, 4)


def example(batch=2, sizes=(2, 4, 6)):
    return np.random.default_rng(0).normal(size=(batch, *sizes, 4)).astype(np.float32)
