"""Every public layer and model, each with an input that it takes."""

import numpy as np

import blr_keras as blr


def _stack(dtype=None, trainable=True, **options):
    blocks = [blr.SymmetricBLR(2, dtype=dtype, **options) for _ in range(2)]
    return blr.LeapfrogStack(blocks, [1, 0], dtype=dtype, trainable=trainable, axes=(1, 2))


def _segmenter(dtype=None, trainable=True, **options):
    model = blr.Segmenter(3, 2, levels=[1, 0], width=4, dtype=dtype, trainable=trainable)
    for block in model.stack.blocks:
        for name, value in options.items():
            setattr(block, name, value)
    return model


WEIGHTED = {
    "SymmetricBLR": lambda **options: blr.SymmetricBLR(2, (1, 3, 3), max_rank=3, **options),
    "LeapfrogStack": _stack,
    "Segmenter": _segmenter,
}
ALL = {
    "HaarCoarsen": lambda **options: blr.HaarCoarsen(**options),
    "HaarRefine": lambda **options: blr.HaarRefine((0, -1), **options),
    **WEIGHTED,
}
FREE_SHAPE = (None, None, None, 4)


def example(batch=2, sizes=(2, 4, 6)):
    return np.random.default_rng(0).normal(size=(batch, *sizes, 4)).astype(np.float32)
