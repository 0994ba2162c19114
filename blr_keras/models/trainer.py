"""Makes stock `fit` and `evaluate` take a wide head's loss and metrics in chunks."""

from typing import Any

import keras
import tensorflow as tf

from blr_keras.layers import tracing
from blr_keras.models import head
from blr_keras.models.head import ChunkedHead

_ATTRIBUTE = "_blr_keras_head"


class ChunkedTrainer(keras.Model):
    """A model whose outputs may carry a `ChunkedHead`, a second way to compute them.

    The loss and the metrics take that way if they can. The whole outputs are then unused, and the
    graph drops them. Any other loss or metric, and any output that a subclass has changed, goes
    Keras's usual way.
    """

    _has_loss_weights = False
    _has_per_voxel_metrics = False

    def compile(
        self,
        optimizer: Any = "rmsprop",
        loss: Any = None,
        loss_weights: Any = None,
        metrics: Any = None,
        weighted_metrics: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        """As `keras.Model.compile`."""
        super().compile(optimizer, loss, loss_weights, metrics, weighted_metrics, *args, **kwargs)
        self._has_loss_weights = loss_weights is not None
        self._has_per_voxel_metrics = head.are_per_voxel([metrics, weighted_metrics])

    def compile_from_config(self, config: dict[str, Any]) -> None:
        """As in Keras, which would leave a model with a `compile` of its own uncompiled."""
        if type(self).compile is not ChunkedTrainer.compile:
            super().compile_from_config(config)
            return
        self.compile(**keras.saving.deserialize_keras_object(config))
        if self.optimizer and self.built:
            self.optimizer.build(self.trainable_variables)

    @tf.autograph.experimental.do_not_convert
    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> tf.Tensor:
        """As `keras.Model.compute_loss`."""
        chunked = _chunked_head(y, y_pred, sample_weight)
        loss = chunked and find_loss(self)
        if not chunked or not loss:
            return super().compute_loss(x, y, y_pred, sample_weight, training)
        # Metrics that ran beside the backward pass would keep the last state alive through it.
        # XLA finds a good order for itself.
        if (compiled := self._per_voxel_metrics()) and not tracing.for_xla():
            chunked = chunked.after(chunked.increments(compiled, y, sample_weight))
        total = tf.cast(chunked.loss(loss, y, sample_weight), keras.config.floatx())
        replicas = tf.distribute.get_strategy().num_replicas_in_sync
        for penalty in self.losses:
            total += tf.cast(tf.reduce_sum(penalty), total.dtype) / replicas
        return total

    @tf.autograph.experimental.do_not_convert
    def compute_metrics(
        self, x: Any, y: Any, y_pred: Any, sample_weight: Any = None
    ) -> dict[str, tf.Tensor]:
        """As `keras.Model.compute_metrics`."""
        chunked = _chunked_head(y, y_pred, sample_weight)
        if not chunked or not (compiled := self._per_voxel_metrics()):
            return super().compute_metrics(x, y, y_pred, sample_weight)
        increments = chunked.increments(compiled, y, sample_weight)
        for variable, increment in zip(compiled.variables, increments, strict=True):
            variable.assign_add(increment)
        return self.get_metrics_result()

    def _per_voxel_metrics(self) -> keras.Metric | None:
        """Returns Keras's container of the compiled metrics, if they can be taken in chunks."""
        compiled = (metric for metric in self.metrics if metric.name == "compile_metrics")
        return next(compiled, None) if self._has_per_voxel_metrics else None

    @staticmethod
    def _offer_in_chunks(outputs: tf.Tensor, chunked: ChunkedHead) -> None:
        setattr(outputs, _ATTRIBUTE, chunked)


def find_loss(model: ChunkedTrainer) -> keras.losses.Loss | None:
    """Returns a model's compiled loss, if that can be added up from parts of the voxels."""
    return None if model._has_loss_weights else head.chunked_loss(model.loss)


def find_head(outputs: Any) -> ChunkedHead | None:
    """Returns the second way to compute a model's outputs, if they carry one."""
    return getattr(outputs, _ATTRIBUTE, None)


def _chunked_head(y: Any, y_pred: Any, sample_weight: Any) -> ChunkedHead | None:
    chunked = find_head(y_pred)
    return chunked if chunked and chunked.takes(y, sample_weight) else None
