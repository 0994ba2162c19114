"""Making a network that is ready to train."""

import dataclasses

import numpy as np
import tensorflow as tf

from blr_keras.data import Source
from blr_keras.errors import InputError
from blr_keras.layers.symmetric import KERNEL_SCALE
from blr_keras.models.architecture import Architecture
from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline import prediction
from blr_keras.pipeline.saved import SavedPipeline, copy_weights
from blr_keras.training.loop import phases
from blr_keras.training.loop.state import Checkpoint
from blr_keras.training.recipe import AUTOMATIC_3D, Recipe
from blr_keras.training.settings import Settings


def compiled(
    design: Architecture,
    channels: int,
    recipe: Recipe,
    settings: Settings,
    origin: Checkpoint | Segmenter | None = None,
    strategy: tf.distribute.Strategy | None = None,
) -> Segmenter:
    """It takes prepared volumes. Its weights are those of `origin`, or else fresh."""
    with (strategy or tf.distribute.get_strategy()).scope():
        model = Segmenter(**dataclasses.asdict(design), standardize=False, dtype=settings.precision)
        model.build((None, None, None, None, channels))
        model.lift.trainable = model.head.trainable = recipe.learns_channel_maps
        phases.compile_model(model, recipe)
    if isinstance(origin, Checkpoint):
        model.set_weights(origin.weights)
        model.optimizer.set_weights(origin.optimizer)
    elif origin:
        copy_weights(origin, model)
    else:
        _initialize(model, recipe, settings.seed)
    return model


def check_start(start: Segmenter | None, source: Source, settings: Settings) -> None:
    """Refuses a model to start from that does not suit the run."""
    if not start:
        return
    prediction.check_input(start, source)
    saved, design = SavedPipeline.of(start), start.architecture
    if bool(saved.grid.shrink) != bool(settings.chosen_recipe.voxels):
        raise InputError(
            f"--init_from was {'' if saved.grid.shrink else 'not '}trained with "
            f"--recipe={AUTOMATIC_3D}. Give the recipe that it was trained with, or none."
        )
    if design.block != settings.block:
        raise InputError(
            f"--init_from is made of {design.block} blocks. Pass --block={design.block}."
        )
    if bool(saved.features) != bool(settings.features):
        raise InputError(
            "--init_from was trained with --features. Give the same here."
            if saved.features
            else "--init_from was trained without --features. Leave that out."
        )
    if isinstance(settings.rank, tuple) and max(settings.rank) > design.max_rank:
        raise InputError(
            f"--init_from has room for rank {design.max_rank}. Keep --rank within that."
        )


def _initialize(model: Segmenter, recipe: Recipe, seed: int) -> None:
    """Draws the kernels from the run's seed, leaving the global random state alone."""
    rng = np.random.default_rng(seed)
    for weight in model.stack.weights:
        # What a layer starts at zero, such as biases and spare rows, stays zero.
        in_use = weight.numpy().reshape(-1, weight.shape[-1]).any(axis=0)
        kernel = rng.normal(0, recipe.first_scale * KERNEL_SCALE, weight.shape) * in_use
        # Taps that short examples never reach would stay random, and spoil longer inputs.
        if recipe.phases[0].depth and kernel.ndim == 5:
            planes = len(kernel)
            kernel[np.arange(planes) != planes // 2] = 0
            kernel *= np.sqrt(planes)
        weight.assign(kernel)
