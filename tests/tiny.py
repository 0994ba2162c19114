"""The commands with recipes small enough for tests: `python -m tests.tiny COMMAND FLAGS`."""

import dataclasses
import os
import sys

import numpy as np
from PIL import Image
from safetensors.numpy import save_file

from blr_keras.cli.main import main
from blr_keras.training.recipe import RECIPES

_SLICES = RECIPES["slices"]
_SMALL = {"levels": (1, 0), "width": 4, "rank": 4}
_EDGES = dataclasses.replace(
    _SLICES.boundaries, **_SMALL, phases=_SLICES.boundaries.stretch_phases(1200)
)
TINY = {
    "slices": dataclasses.replace(_SLICES, **_SMALL, boundaries=_EDGES),
    "student": dataclasses.replace(RECIPES["student"], **_SMALL, boundaries=_EDGES),
    "quick": dataclasses.replace(RECIPES["quick"], **_SMALL),
    "volumes": dataclasses.replace(RECIPES["volumes"], levels=(1, 2, 1, 0), width=4, rank=8),
    "paper": dataclasses.replace(RECIPES["paper"], levels=(1, 0), rank=4),
    "whole_clip": dataclasses.replace(RECIPES["whole_clip"], levels=(1, 0), rank=4),
}
IDS = (0, 3, 7)


def clip(shape=(6, 14, 18), seed=0):
    """A noisy clip with a red and a blue box that move, and its masks."""
    truth = np.zeros(shape, np.uint8)
    for index, mask in enumerate(truth):
        mask[1:6, index : index + 7], mask[8:13, 8 - index % 6 : 15 - index % 6] = IDS[1:]
    colours = np.array([[90, 140, 90], [220, 60, 60], [60, 60, 220]])[np.searchsorted(IDS, truth)]
    noise = np.random.default_rng(seed).normal(0, 8, colours.shape)
    return (colours + noise).clip(0, 255).astype(np.uint8), truth


def write_clip(folder, labelled=(1, 4), **options):
    """Writes `clip()` as folders, and returns the flags that name them."""
    video, truth = clip(**options)
    parts = {"input": enumerate(video), "labels": ((i, truth[i]) for i in labelled)}
    for name, pictures in parts.items():
        (folder / name).mkdir(parents=True)
        for index, picture in pictures:
            Image.fromarray(picture).save(folder / name / f"frame {index}.png")
    np.save(folder / "truth.npy", truth)
    return [f"--input={folder / 'input'}", f"--labels={folder / 'labels'}"]


def dinov2(width=64):
    """Random weights for a transformer of one block."""
    from blr_keras.imaging.pretrained.vision_transformer import shapes

    rng = np.random.default_rng(0)
    return {
        name: np.float32(rng.normal(size=shape) / np.sqrt(np.prod(shape[1:])))
        for name, shape in shapes(width, depth=1, positions=2).items()
    }


def write_dinov2(folder):
    save_file(dinov2(), folder / "model.safetensors")
    return folder


if __name__ == "__main__":
    RECIPES.update(TINY)
    if os.environ.get("TWO_DEVICES"):
        import tensorflow as tf

        halves = [tf.config.LogicalDeviceConfiguration()] * 2
        tf.config.set_logical_device_configuration(
            tf.config.list_physical_devices("CPU")[0], halves
        )
    sys.exit(main())
