"""The head with the loss and the metrics, a chunk of the voxels at a time.

The logits of 128 classes are 21 times a state of width 6. A loss or metric that is a sum over the
voxels never needs them whole.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import tensorflow as tf

from blr_keras.layers import tracing
from blr_keras.layers.training.loss import DiceCrossEntropy, Sums
from blr_keras.layers.training.metric import Dice
from blr_keras.models.lift import affine
from blr_keras.ops import graph
from blr_keras.ops.chunks import Chunks, flatten

# Keras's losses and metrics that treat each voxel by itself. In lower case and without
# underscores, a class and its function have the same name.
_PER_VOXEL = frozenset(
    """
    accuracy auc binaryaccuracy binarycrossentropy binaryfocalcrossentropy binaryiou
    categoricalaccuracy categoricalcrossentropy categoricalfocalcrossentropy categoricalhinge
    cosinesimilarity falsenegatives falsepositives hinge huber iou kldivergence logcosh logcosherror
    meanabsoluteerror meanabsolutepercentageerror meaniou meansquarederror
    meansquaredlogarithmicerror onehotiou onehotmeaniou poisson precision recall
    rootmeansquarederror sparsecategoricalaccuracy sparsecategoricalcrossentropy
    sparsecategoricalfocalcrossentropy sparsetopkcategoricalaccuracy squaredhinge
    topkcategoricalaccuracy truenegatives truepositives
    """.split()  # noqa: SIM905
)


def chunked_loss(identifier: Any) -> keras.losses.Loss | None:
    """Returns the loss that `compile` was given as an object, if it can be taken in chunks."""
    if type(identifier) is DiceCrossEntropy:
        return identifier if identifier.reduction not in (None, "none") else None
    if not (isinstance(identifier, str) or callable(identifier)):
        return None
    if str(identifier).lower() in ("ce", "crossentropy"):  # Keras resolves these by the shapes.
        return None
    loss = keras.losses.get(identifier)
    if not _is_per_voxel(loss):
        return None
    if not isinstance(loss, keras.losses.Loss):
        return _FunctionLoss(loss)
    return loss if loss.reduction not in (None, "none") else None


def are_per_voxel(metrics: Any) -> bool:
    """Whether all the metrics that `compile` was given can be updated in chunks."""
    return all(
        str(metric).lower() in ("accuracy", "acc") or _is_per_voxel(keras.metrics.get(metric))
        for metric in keras.tree.flatten(metrics)
        if metric is not None
    )


@dataclasses.dataclass(frozen=True)
class ChunkedHead:
    """The outputs `features @ kernel + bias`, for `features` of `(batch, *spatial, width)`.

    Attributes:
        add_shards: Adds the terms of a volume's other shards, if it has any, to a loss's sums.
    """

    features: tf.Tensor
    kernel: tf.Tensor
    bias: tf.Tensor
    chunks: Chunks
    add_shards: Callable[[tf.Tensor], tf.Tensor] = tf.identity
    # What `increments` has returned, by the references of the targets and the sample weights.
    _increments: dict[Any, list[tf.Tensor]] = dataclasses.field(default_factory=dict)

    def after(self, earlier: Sequence[tf.Tensor]) -> "ChunkedHead":
        """Returns a head whose loss and gradient wait for the tensors `earlier`."""
        return dataclasses.replace(self, features=graph.after(earlier, self.features))

    def takes(self, y: Any, weights: Any) -> bool:
        """Whether these targets and sample weights are plain data with a value for each voxel."""
        voxels = self.features.shape[:-1]
        given = [y] if weights is None else [y, weights]
        if not all(isinstance(x, tf.Tensor) and x.shape.rank for x in given):
            return False
        shapes = [voxels, *(voxels.concatenate([n]) for n in (1, self.kernel.shape[-1]))]
        if not any(map(y.shape.is_compatible_with, shapes)) or None in y.shape[len(voxels) :]:
            return False
        if weights is not None and (weights.shape.rank < len(voxels) or self._extra(weights) > [1]):
            return False
        return not any(map(_is_learned, given))

    def loss(self, loss: keras.losses.Loss, y: tf.Tensor, weights: tf.Tensor | None) -> tf.Tensor:
        """Returns `loss(y, outputs, weights)`, for a loss that `chunked_loss` has returned."""
        data, ignored = self._flat_data(y, weights), loss.get_config().get("ignore_class")
        if self._extra(y) > [1]:  # Soft labels hold no ids.
            ignored = None
        replicas = tf.distribute.get_strategy().num_replicas_in_sync
        if isinstance(loss, DiceCrossEntropy):
            values = loss.from_sums(Sums(*self._sum(loss.sums, data, ignored)))
            return (
                tf.reduce_sum(values)
                if loss.reduction == "sum"
                else tf.reduce_mean(values) / replicas
            )

        summing = object.__new__(type(loss))  # `copy.copy` would go through a saved file.
        vars(summing).update(vars(loss), reduction="sum")
        (total,) = self._sum(lambda *chunk: [summing(*chunk)], data, ignored)
        if loss.reduction == "sum":
            return total
        # As in Keras, a mean is over the voxels that are not ignored, or over their weights.
        counted = tf.ones(tf.shape(data[0])[:2], total.dtype)
        if ignored is not None:
            counted = tf.cast(
                tf.reshape(_differs(data[0], ignored), tf.shape(counted)), total.dtype
            )
        if loss.reduction == "mean_with_sample_weight" and weights is not None:
            if ignored is None:  # Keras then counts them as given, and not broadcast.
                counted = tf.cast(weights, total.dtype)
            else:
                counted *= tf.cast(data[1], total.dtype)
        return tf.math.divide_no_nan(total, self.add_shards(tf.reduce_sum(counted))) / replicas

    def increments(
        self, compiled: keras.Metric, y: tf.Tensor, weights: tf.Tensor | None
    ) -> list[tf.Tensor]:
        """Returns what `compiled.update_state(y, outputs, weights)` would add to each variable.

        Args:
            compiled: Keras's container of a model's metrics, which `are_per_voxel`.
            y, weights: The targets and any sample weights.
        """
        key = y.ref(), None if weights is None else weights.ref()
        if key in self._increments:
            return self._increments[key]
        features, kernel, bias = map(tf.stop_gradient, (self.features, self.kernel, self.bias))
        features, data = self._flat(features), self._flat_data(y, weights)
        if not compiled.built:
            compiled.build(data[0], affine(features, kernel, bias))
        for metric in compiled.metrics:
            if isinstance(metric, Dice):
                metric.build(kernel.shape[-1])
        means = [metric for metric in compiled.metrics if isinstance(metric, keras.metrics.Mean)]
        averaged = {id(variable) for metric in means for variable in metric.variables}
        variables = compiled.variables

        def of_chunk(part: tf.Tensor, y: tf.Tensor, *weights: tf.Tensor) -> tuple[list, list]:
            zeros = [tf.zeros(variable.shape, variable.dtype) for variable in variables]
            outputs = affine(part, kernel, bias)
            found = compiled.stateless_update_state(zeros, y, outputs, *weights)
            # A mean counts examples, of which a chunk is only a part. The others count voxels.
            fraction = tf.shape(part)[1] / tf.shape(features)[1]
            return [], [
                tf.math.multiply_no_nan(x, tf.cast(fraction, x.dtype)) if id(v) in averaged else x
                for v, x in zip(variables, map(tf.convert_to_tensor, found), strict=True)
            ]

        _, self._increments[key] = self.chunks.run(of_chunk, features, *data)
        return self._increments[key]

    def _sum(self, function: Any, data: Sequence[tf.Tensor], ignored: int | None) -> list:
        """Adds up `function(y, outputs, *weights)` over the chunks that have labels."""

        def sums(part: tf.Tensor, head: Sequence[tf.Tensor], *data: tf.Tensor) -> list[tf.Tensor]:
            if ignored is not None:  # With few labels, most chunks shrink to one voxel.
                part, *shrunk = _shrink_if_ignored([part, *data], ignored)
                data = tuple(shrunk)
            return list(function(data[0], affine(part, *head), *data[1:]))

        own = self.chunks.sum(sums, self._flat(self.features), [self.kernel, self.bias], data)
        return list(map(self.add_shards, own))

    def _flat_data(self, y: tf.Tensor, weights: tf.Tensor | None) -> list[tf.Tensor]:
        """Returns the targets, and any weights, with one axis of voxels."""
        voxels = graph.shape_of(self.features)[:-1]
        # This also refuses free sizes that do not match, which flattening could hide.
        data = [self._flat(tf.broadcast_to(y, [*voxels, *self._extra(y)]))]
        if weights is not None:
            weights = weights[..., 0] if self._extra(weights) else weights
            data.append(self._flat(tf.broadcast_to(weights, voxels)))
        return data

    def _flat(self, x: tf.Tensor) -> tf.Tensor:
        return flatten(x, self.features.shape.rank - 2)

    def _extra(self, x: tf.Tensor) -> list[Any]:
        """Returns the sizes of the axes after the spatial ones, with infinity for a free one."""
        return [size or math.inf for size in x.shape[self.features.shape.rank - 1 :]]


class _FunctionLoss(keras.losses.Loss):
    def __init__(self, function: Any) -> None:
        super().__init__(name=function.__name__)
        self._function = function

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        return self._function(y_true, y_pred)


def _is_per_voxel(loss_or_metric: Any) -> bool:
    is_object = isinstance(loss_or_metric, keras.losses.Loss | keras.Metric)
    origin = type(loss_or_metric) if is_object else loss_or_metric
    if origin is Dice:
        return True
    name = getattr(origin, "__name__", "").lower().replace("_", "")
    if name not in _PER_VOXEL or not origin.__module__.startswith("keras."):
        return False
    return not is_object or loss_or_metric.get_config().get("axis", -1) == -1


def _differs(ids: tf.Tensor, ignored: int) -> tf.Tensor:
    return tf.cast(ids, tf.float32) != ignored  # The ids' own type may not hold it.


def _shrink_if_ignored(chunk: Sequence[tf.Tensor], ignored: int) -> list[tf.Tensor]:
    """Cuts features, ids and weights to their first voxel if no id is that of a class."""
    if tracing.for_xla():  # Its shapes cannot depend on values.
        return list(chunk)
    size = tf.shape(chunk[1])[1]
    size = tf.where(tf.reduce_any(_differs(chunk[1], ignored)), size, 1)
    return [x[:, :size] for x in chunk]


def _is_learned(x: tf.Tensor) -> bool:
    """Whether a tensor of a graph is computed from a variable, and so may need a gradient."""
    pending, seen = [x.op] if tf.is_symbolic_tensor(x) else [], set()
    while pending:
        operation = pending.pop()
        if operation.type in ("ReadVariableOp", "ResourceGather", "StatefulPartitionedCall"):
            return True
        seen.add(operation)
        pending.extend(given.op for given in operation.inputs if given.op not in seen)
    return False
