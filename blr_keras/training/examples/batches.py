"""What the loop asks of a sampler, and a sampler as a `tf.data.Dataset`."""

import itertools
import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import tensorflow as tf

Batch = tuple[np.ndarray, np.ndarray]
Shapes = Sequence[Sequence[int | None]]

_SMALL = 2**23  # Values in a batch.


class Batches(Protocol):
    @property
    def shapes(self) -> Shapes:
        """Of a batch's volumes and targets, with None where a size varies."""

    def batch(self, step: int) -> Batch: ...


def are_small(batches: Batches) -> bool:
    """Whether there is room to draw the next batch while a step runs."""
    shape = batches.shapes[0]
    return shape[1] == 1 or math.prod(size or math.inf for size in shape) < _SMALL


def as_dataset(batches: Batches, first_step: int) -> tf.data.Dataset:
    options = tf.data.Options()
    options.autotune.enabled = False  # It would hold further batches, each as large as a clip.
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.DATA
    dataset = tf.data.Dataset.from_generator(
        lambda: map(batches.batch, itertools.count(first_step)),
        output_signature=tuple(map(tf.TensorSpec, batches.shapes)),
    )
    return (dataset.prefetch(2) if are_small(batches) else dataset).with_options(options)
