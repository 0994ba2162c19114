"""The loss on the labelled voxels."""

import tensorflow as tf


def cross_entropy_and_dice(targets: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    """Returns the loss of each patch. `targets` are soft labels, all zero where none is known.

    The Dice term keeps a small object from being given up for the background's sake.
    """
    axes = list(range(1, targets.shape.rank - 1))
    log_probabilities = tf.nn.log_softmax(logits)
    areas = tf.reduce_sum(targets, axes)
    surprise = -tf.reduce_sum(targets * log_probabilities, [*axes, -1])
    cross_entropy = surprise / (tf.reduce_sum(areas, -1) + 1e-6)
    probabilities = tf.exp(log_probabilities)
    overlaps = tf.reduce_sum(probabilities * targets, axes)
    predicted = tf.reduce_sum(probabilities * tf.reduce_sum(targets, -1, keepdims=True), axes)
    dice = (2 * overlaps + 1) / (predicted + areas + 1)
    return cross_entropy + 1 - tf.reduce_mean(dice, -1)
