"""Fitting the classifier on pretrained features."""

from collections.abc import Mapping, Sequence

import numpy as np
import tensorflow as tf
from absl import logging
from scipy import optimize

from blr_keras.errors import InputError
from blr_keras.imaging.pretrained import vision_transformer
from blr_keras.imaging.pretrained.features import PretrainedFeatures, logits
from blr_keras.imaging.pretrained.weights import DINOV2, WEIGHTS_FILE, read_safetensors
from blr_keras.pipeline.prepared_input import PreparedInput
from blr_keras.pipeline.slices import Stream
from blr_keras.training.sampling.arrays import read_slice

_FOLDS = 3
_MOST_SLICES = 24  # More teach a linear classifier nothing new.
_RIDGE = 1e-2
CHANNEL_SCALE = 0.25  # Brings the logits near the range of the standardised colours.

Example = tuple[np.ndarray, np.ndarray]  # A slice's tokens and its soft labels.


def load_feature_layer(features: str, classes: int) -> PretrainedFeatures:
    """Returns the layer for `--features`, with its transformer's weights and no classifier yet."""
    path = DINOV2.find(features) / WEIGHTS_FILE
    weights = read_safetensors(path)
    try:
        _, places, width = weights[vision_transformer.POSITIONS].shape
        depth = vision_transformer.depth(weights)
        layer = PretrainedFeatures(classes, width, depth, round((places - 1) ** 0.5))
        if unknown := set(weights) - {*layer.transformer, "embeddings.mask_token"}:
            raise KeyError(min(unknown))
        for name, variable in layer.transformer.items():
            variable.assign(weights[name])
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{path} does not hold a small, base or large DINOv2 without registers. {DINOV2.hint}"
        ) from error
    return layer


def fit(
    layer: PretrainedFeatures,
    inputs: Sequence[PreparedInput[Stream]],
    soft_labels: Sequence[Mapping[int, np.ndarray]],
) -> list[dict[int, np.ndarray]]:
    """Fits the layer's classifier to each input's soft labels, which are given by slice.

    Returns:
        For each input's labelled slices, the network's input with out-of-fold logits: those of a
        classifier that has not seen the slice. On any others, the network would never meet a
        mistake to correct. Only if the other slices lack a class are they the usual logits.
    """
    logging.info("Reading the slices with DINOv2. On a CPU, each takes about a second.")
    tokens_of = tf.function(layer.tokens, autograph=False, reduce_retracing=True)
    examples: dict[tuple[int, int], Example] = {}
    for number, (prepared, by_index) in enumerate(zip(inputs, soft_labels, strict=True)):
        for index, image in enumerate(prepared.raw):
            if index in by_index:
                tokens = tokens_of(tf.constant(image, tf.float32)).numpy()
                examples[number, index] = tokens, by_index[index]
    layer.classifier.assign(CHANNEL_SCALE * fit_classifier(list(examples.values())))
    out_of_fold: list[dict[int, np.ndarray]] = [{} for _ in inputs]
    for fold in range(min(_FOLDS, len(examples))):
        in_fold = list(examples)[fold::_FOLDS]
        rest = [example for key, example in examples.items() if key not in in_fold]
        knows_all = rest and np.all(sum(target.sum(axis=(0, 1)) for _, target in rest))
        classifier = CHANNEL_SCALE * fit_classifier(rest) if knows_all else layer.classifier
        for number, index in in_fold:
            image = read_slice(inputs[number].images.stored(), index)
            found = logits(examples[number, index][0], classifier, image.shape[:2])
            out_of_fold[number][index] = np.concatenate([found, image], axis=-1)
    return out_of_fold


def fit_classifier(examples: Sequence[Example]) -> np.ndarray:
    """Fits softmax regression on the labels' own grid, and returns its weights.

    The last row is the bias.
    """
    examples = examples[:: -(-len(examples) // _MOST_SLICES)]
    shape = examples[0][0].shape[-1] + 1, examples[0][1].shape[-1]
    area = sum(float(target.sum()) for _, target in examples)

    @tf.function(autograph=False)
    def objective(classifier: tf.Tensor, pairs: list[list[tf.Tensor]]) -> list[tf.Tensor]:
        loss = _RIDGE * tf.reduce_sum(classifier[:-1] ** 2)
        for tokens, target in pairs:
            found = tf.nn.log_softmax(logits(tokens, classifier, target.shape[:2]))
            loss -= tf.reduce_sum(target * found) / area
        return [loss, *tf.gradients(loss, classifier)]

    def evaluate(flat: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = objective(tf.constant(flat.reshape(shape), tf.float32), pairs)
        return float(loss), np.asarray(gradient, float).ravel()

    pairs = [list(map(tf.constant, example)) for example in examples]
    start, limit = np.zeros(shape).ravel(), {"maxiter": 200}
    best = optimize.minimize(evaluate, start, method="L-BFGS-B", jac=True, options=limit)
    return best.x.reshape(shape).astype(np.float32)
