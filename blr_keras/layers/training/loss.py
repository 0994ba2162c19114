"""Cross-entropy plus Dice, on the labelled voxels."""

from typing import Any, NamedTuple, Self

import keras
import tensorflow as tf

from blr_keras.layers import arguments, saving


class Sums(NamedTuple):
    """Each example's sums over its voxels. Those of the parts of a volume add up to the whole's.

    Attributes:
        cross_entropy: `(batch,)`.
        labelled: `(batch, classes)`: the volume that the labels give each class.
        predicted: The same for the probabilities, on the labelled voxels.
        overlap: The same for the product of both.
    """

    cross_entropy: tf.Tensor
    labelled: tf.Tensor
    predicted: tf.Tensor
    overlap: tf.Tensor


@saving.register
class DiceCrossEntropy(keras.losses.Loss):
    """The mean cross-entropy of the labelled voxels, plus 1 minus the classes' mean soft Dice.

    The Dice term keeps a small object from being given up for the background's sake. Both terms
    are taken for each example, and an example without labels has a loss of 0.

    Predictions are logits, `(batch, *spatial, classes)`. A single logit is that of class 1 against
    class 0. Labels are class ids, `(batch, *spatial)` with or without a last axis of 1, or soft
    labels of the logits' shape, which are all zero where nothing is known. A `sample_weight` may
    have a value for each example or for each voxel.

    Args:
        ignore_class: The id of unlabelled voxels, such as 255.
        reduction, name, dtype: As in Keras. The reduction is over the examples.

    >>> loss = DiceCrossEntropy(ignore_class=255)
    >>> round(float(loss([[0, 1, 255]], [[[9.0, 0.0], [0.0, 9.0], [5.0, 5.0]]])), 3)
    0.0
    """

    def __init__(
        self,
        ignore_class: int | None = None,
        *,
        reduction: str | None = "sum_over_batch_size",
        name: str = "dice_cross_entropy",
        dtype: Any = None,
    ) -> None:
        super().__init__(name=name, reduction=reduction, dtype=dtype)
        if ignore_class is not None:
            ignore_class = arguments.integer("ignore_class", ignore_class, None)
        self.ignore_class = ignore_class

    def __call__(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> tf.Tensor:
        if sample_weight is not None and tf.convert_to_tensor(sample_weight).shape.rank > 1:
            y_true, y_pred = (keras.ops.convert_to_tensor(x, self.dtype) for x in (y_true, y_pred))
            y_true, sample_weight = self._soft_labels(y_true, y_pred, sample_weight), None
            y_pred = _two_or_more(y_pred)
        return super().__call__(y_true, y_pred, sample_weight)

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        return self.from_sums(self.sums(y_true, y_pred))

    def sums(self, labels: tf.Tensor, logits: tf.Tensor, weights: tf.Tensor | None = None) -> Sums:
        """Returns all that the loss needs of a volume, or of a part of one.

        Args:
            labels, logits: As for a call of the loss.
            weights: Any weights of the voxels.
        """
        logits = tf.cast(logits, self.dtype)
        targets = self._soft_labels(tf.cast(labels, self.dtype), logits, weights)
        axes = list(range(1, targets.shape.rank - 1))
        log_probabilities = tf.nn.log_softmax(_two_or_more(logits))
        labelled = tf.reduce_sum(targets, axes)
        cross_entropy = -tf.reduce_sum(targets * log_probabilities, [*axes, -1])
        probabilities = tf.exp(log_probabilities)
        overlap = tf.reduce_sum(probabilities * targets, axes)
        predicted = tf.reduce_sum(probabilities * tf.reduce_sum(targets, -1, keepdims=True), axes)
        return Sums(cross_entropy, labelled, predicted, overlap)

    def from_sums(self, sums: Sums) -> tf.Tensor:
        """Returns the loss of each example."""
        cross_entropy = sums.cross_entropy / (tf.reduce_sum(sums.labelled, -1) + 1e-6)
        dice = (2 * sums.overlap + 1) / (sums.predicted + sums.labelled + 1)
        return cross_entropy + 1 - tf.reduce_mean(dice, -1)

    def get_config(self) -> dict[str, Any]:
        own = {"ignore_class": self.ignore_class, "format_version": saving.FORMAT_VERSION}
        return {**super().get_config(), **own}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**saving.current_config(config, cls.__name__))

    def _soft_labels(self, labels: tf.Tensor, logits: tf.Tensor, weights: Any) -> tf.Tensor:
        """Returns `(batch, *spatial, classes)`: each class's known share of each voxel."""
        rank, classes = logits.shape.rank, logits.shape[-1]
        per_voxel = labels[..., None] if labels.shape.rank == rank - 1 else labels
        same_voxels = per_voxel.shape[:-1].is_compatible_with(logits.shape[:-1])
        if not same_voxels or per_voxel.shape[-1] not in (1, classes, None):
            raise ValueError(
                f"For logits of shape {logits.shape}, DiceCrossEntropy takes class ids of shape "
                f"{logits.shape[:-1]}, or soft labels of the logits' shape. Received shape: "
                f"{labels.shape}"
            )
        targets = self._from_ids(per_voxel, classes) if per_voxel.shape[-1] == 1 else per_voxel
        if weights is None:
            return targets
        weights = tf.cast(weights, targets.dtype)
        return targets * (weights if weights.shape.rank == rank else weights[..., None])

    def _from_ids(self, ids: tf.Tensor, classes: int) -> tf.Tensor:
        known = tf.ones_like(ids)
        if self.ignore_class is not None:
            known = tf.cast(ids != self.ignore_class, ids.dtype)
        ids, last = ids * known, max(1, classes - 1)
        message = (
            f"DiceCrossEntropy takes class ids from 0 to {last}. Give the id of unlabelled voxels "
            "as `ignore_class`. The smallest and largest ids were:"
        )
        low, high = tf.reduce_min(ids), tf.reduce_max(ids)
        check = tf.debugging.Assert((low >= 0) & (high <= last), [message, low, high])
        with tf.control_dependencies([check]):
            if classes == 1:
                return known * tf.concat([1 - ids, ids], axis=-1)
            return known * tf.one_hot(tf.cast(ids[..., 0], tf.int32), classes, dtype=ids.dtype)


def _two_or_more(logits: tf.Tensor) -> tf.Tensor:
    """Puts class 0's logit before a single one, so that the softmax equals its sigmoid."""
    return tf.concat([tf.zeros_like(logits), logits], -1) if logits.shape[-1] == 1 else logits
