"""Fitting the classifier on pretrained features."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from absl import logging
from scipy import optimize

from blr_keras.errors import InputError
from blr_keras.imaging import feature_weights, vision_transformer
from blr_keras.imaging.features import PretrainedFeatures, logits
from blr_keras.pipeline.scene import Scene
from blr_keras.pipeline.slices import Stream
from blr_keras.training.examples.clips import Clip

_FOLDS = 3
_MOST_SLICES = 24  # More teach a linear classifier nothing new.
_RIDGE = 1e-2
CHANNEL_SCALE = 0.25  # Brings the logits near the range of the standardised colours.

Example = tuple[np.ndarray, np.ndarray]  # A slice's tokens and its target.


def load(features: str, classes: int) -> PretrainedFeatures:
    path = feature_weights.find(features)
    weights = feature_weights.read(path)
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
            f"{path} does not hold a small, base or large DINOv2 without registers. "
            f"{feature_weights.HINT}"
        ) from error
    return layer


def fit(
    layer: PretrainedFeatures, scenes: Sequence[Scene[Stream]], clips: Sequence[Clip]
) -> list[dict[int, np.ndarray]]:
    """Fits the layer's classifier, and returns each clip's stand-ins.

    In training, a labelled slice shows the logits of a classifier that has not seen it. Otherwise
    the network would never meet a mistake to mend.
    """
    logging.info("Reading the slices with DINOv2. On a CPU, each takes about a second.")
    tokens_of = tf.function(layer.tokens, autograph=False, reduce_retracing=True)
    examples: dict[tuple[int, int], Example] = {}
    for number, (seen, clip) in enumerate(zip(scenes, clips, strict=True)):
        for index, image in enumerate(seen.native):
            if index in clip.targets:
                tokens = tokens_of(tf.constant(image, tf.float32)).numpy()
                examples[number, index] = tokens, clip.targets[index]
    layer.classifier.assign(CHANNEL_SCALE * fit_classifier(list(examples.values())))
    stand_ins: list[dict[int, np.ndarray]] = [{} for _ in clips]
    for fold in range(min(_FOLDS, len(examples))):
        held = list(examples)[fold::_FOLDS]
        rest = [example for key, example in examples.items() if key not in held]
        knows_all = rest and np.all(sum(target.sum(axis=(0, 1)) for _, target in rest))
        classifier = CHANNEL_SCALE * fit_classifier(rest) if knows_all else layer.classifier
        for number, index in held:
            image = clips[number].volume[index : index + 1][0]
            found = logits(examples[number, index][0], classifier, image.shape[:2])
            stand_ins[number][index] = np.concatenate([found, image], axis=-1)
    return stand_ins


def fit_classifier(examples: Sequence[Example]) -> np.ndarray:
    """Softmax regression, judged on the targets' finer grid. The last row is the bias."""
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
