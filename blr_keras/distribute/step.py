"""One training step, of which each replica takes a run of planes of the first spatial axis."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Sequence

import keras
import tensorflow as tf

from blr_keras.distribute import volume
from blr_keras.distribute.replicas import Replica, Replicas
from blr_keras.layers import block_checks
from blr_keras.layers import levels as level_rules
from blr_keras.models import head, shards, trainer
from blr_keras.models.reversible_net import ReversibleNet
from blr_keras.ops import halo
from blr_keras.ops.chunks import Chunks

Part = Sequence[tf.Tensor]  # A shard's prepared input and its targets, with a batch axis.


class ShardedStep:
    """Trains a compiled model on shards, with the result of one device.

    Args:
        model: A model whose variables are mirrored by `strategy`, or else have the same values on
            every worker.
        strategy: The strategy whose replicas take the shards.
    """

    def __init__(self, model: ReversibleNet, strategy: tf.distribute.Strategy) -> None:
        self._model, self.replicas = model, Replicas(strategy)
        self._tracing = threading.Lock()
        self._trace_by_key = functools.cache(self._trace)
        self._update_by_key = functools.cache(lambda _: tf.function(self._update, autograph=False))

    def divide(self, depth: int) -> list[range]:
        """Returns the planes of each replica of all workers. Too thin a volume leaves some none."""
        stack, axes = self._model.stack, self._model.input_spec.ndim - 2
        halved = level_rules.coarsenings(stack.axes, max(stack.levels), axes)
        reach = max(
            block.kernel.shape[0] // 2 * level_rules.total_stride(halved[:level], axes)[0]
            for block, level in zip(stack.blocks, stack.levels, strict=True)
        )
        stride = level_rules.total_stride(halved, axes)[0]
        return shards.divide(depth, len(self.replicas.all), stride, reach)

    def __call__(self, parts: Sequence[Part], depth: int) -> float:
        """Takes a step on a part for each local replica, and returns the whole volume's loss."""
        loss, error, *gradients = self.compute_gradients(parts, depth)
        self._model.stack.gauge.check(float(error))
        self._update_by_key(self._key)(error, gradients)
        return float(loss)

    def compute_gradients(self, parts: Sequence[Part], depth: int) -> list[tf.Tensor]:
        """Returns the loss, the error of the reconstruction, and the weights' gradients."""
        working = range(sum(map(bool, self.divide(depth))))

        def run(replica: Replica, part: Part) -> list[tf.Tensor]:
            specs = tuple(tf.TensorSpec(x.shape, x.dtype) for x in part)
            with self._tracing:
                function = self._trace_by_key(replica, working, specs, depth, self._key)
            return function(*part)

        return self.replicas.run(run, parts)[0]

    @property
    def _key(self) -> tuple:
        """The settings of the model that are built into the graphs."""
        model = self._model
        ranks = [block.rank for block in model.stack.blocks]
        return model.optimizer, model.loss, *ranks, *map(id, model.trainable_weights)

    def _trace(self, replica: Replica, working: range, specs: tuple, *_: object) -> Callable:
        """All replicas must trace anew at once, so the last arguments are the same for all."""
        weights, everyone = self._model.trainable_weights, self.replicas.all

        def gradients(x: tf.Tensor, y: tf.Tensor) -> list[tf.Tensor]:
            own = [0.0, 0.0, *(tf.zeros(weight.shape) for weight in weights)]
            if replica.index in working:
                own = self._compute_terms(replica, working, x, y)
            loss, error, *terms = own
            flat = tf.concat([tf.reshape(each, [-1]) for each in (loss, *terms)], 0)
            sizes = [1, *(weight.shape.num_elements() for weight in weights)]
            loss, *totals = tf.split(replica.reduce(flat, everyone), sizes)
            error = tf.where(tf.math.is_nan(error), math.inf, error)  # A maximum may drop a NaN.
            error = replica.reduce(error, everyone, "Max")
            return [loss[0], error, *map(tf.reshape, totals, (weight.shape for weight in weights))]

        return tf.function(gradients, autograph=False).get_concrete_function(*specs)

    def _compute_terms(
        self, replica: Replica, working: range, x: tf.Tensor, y: tf.Tensor
    ) -> list[tf.Tensor]:
        """As `compute_gradients`, but the loss and the gradients are one replica's terms."""
        model, errors = self._model, [tf.zeros([])]
        before, behind = (
            functools.partial(replica.reduce, among=range(first, first + 2))
            if first in working[:-1]
            else None
            for first in (replica.index - 1, replica.index)
        )

        @tf.custom_gradient
        def add_shards(sums: tf.Tensor) -> tuple[tf.Tensor, Callable]:
            # Each replica differentiates only its own terms.
            return replica.reduce(sums, working), tf.identity

        with halo.within(halo.Shard(before, behind, errors.append)), tf.GradientTape() as tape:
            chunked = _as_head(volume.call_prepared(model, x))
            chunked = dataclasses.replace(chunked, add_shards=add_shards)
            loss = chunked.loss(find_loss(model), y, None)
            penalty = sum(tf.reduce_sum(each) for each in model.losses)
            scaled = model.optimizer.scale_loss(loss + penalty / len(working))
        terms = tape.gradient(scaled, model.trainable_weights, unconnected_gradients="zero")
        return [(loss + penalty) / len(working), errors[-1], *terms]

    def _update(self, error: tf.Tensor, gradients: Sequence[tf.Tensor]) -> None:
        model = self._model

        def update() -> None:
            # Keras clips each replica's gradient before it adds them up, so one gets it whole.
            is_first = tf.distribute.get_replica_context().replica_id_in_sync_group == 0
            own = [tf.cast(is_first, each.dtype) * each for each in gradients]
            model.optimizer.apply(own, model.trainable_weights)
            model.stack.gauge.record(error)

        model.distribute_strategy.run(update)


def check_blocks(model: ReversibleNet) -> None:
    """Refuses a block for which the halo exchange is not known."""
    for block in model.stack.blocks:
        if not block_checks.has_fast_path(block):
            raise ValueError(
                f"The block {block.name!r}, a {type(block).__name__}, cannot be split among "
                "devices, since it is not known what it needs of the planes beyond a shard. Use "
                "SymmetricBLR or FullSymmetric, without an activity regularizer."
            )


def find_loss(model: ReversibleNet) -> keras.losses.Loss:
    """Returns a model's compiled loss, and refuses one that is not made of sums over voxels."""
    if not model.compiled:
        raise ValueError("Compile the model with an optimizer and a loss before `fit`.")
    loss = trainer.find_loss(model)
    if not loss or type(model).compute_loss is not ReversibleNet.compute_loss:
        raise ValueError(
            "The loss cannot be added up from shards. Use DiceCrossEntropy, or one of Keras's "
            f"losses of single voxels, without `loss_weights`. Received: {model.loss!r}"
        )
    if type(model).train_step is not ReversibleNet.train_step:
        raise ValueError("Sharded takes its own steps, and would ignore the model's `train_step`.")
    model.check_compiled_for_logits()
    return loss


def _as_head(outputs: tf.Tensor) -> head.ChunkedHead:
    """Outputs with few channels are computed whole. They serve as their own features."""
    channels = outputs.shape[-1]
    identity = tf.eye(channels), tf.zeros([channels])
    return trainer.find_head(outputs) or head.ChunkedHead(outputs, *identity, Chunks(2))
