"""Fitting the classifier on pretrained features, and adding its logits to the clips."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from absl import logging
from scipy import optimize

from blr_keras.data import Source
from blr_keras.errors import InputError
from blr_keras.inference import grids
from blr_keras.inference.spool import Spool
from blr_keras.layers.features import PretrainedFeatures, logits
from blr_keras.ops import vision_transformer
from blr_keras.training import pretrained
from blr_keras.training.clips import Clip

_FOLDS = 3
_MOST_SLICES = 24  # More teach a linear classifier nothing new.
_RIDGE = 1e-2
CHANNEL_SCALE = 0.25  # Brings the logits near the range of the standardised colours.

Example = tuple[np.ndarray, np.ndarray]  # A slice's tokens and its target.


def load(features: str, classes: int) -> PretrainedFeatures:
    path = pretrained.find(features)
    weights = pretrained.read(path)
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
            f"{pretrained.WAY_OUT}"
        ) from error
    return layer


def add(
    layer: PretrainedFeatures, sources: Sequence[Source], clips: Sequence[Clip], axis: int
) -> list[Clip]:
    """Fits the layer's classifier, and returns clips with its logits as their first channels.

    In training, a labelled slice shows the logits of a classifier that has not seen it. Otherwise
    the network would never meet a mistake to mend.
    """
    logging.info("Reading the slices with DINOv2. On a CPU, each takes about a second.")
    tokens_of = tf.function(layer.tokens, autograph=False, reduce_retracing=True)
    examples: dict[tuple[int, int], Example] = {}
    for number, (source, clip) in enumerate(zip(sources, clips, strict=True)):
        for index, image in enumerate(grids.slices(source, axis)):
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
    return [
        Clip(Spool(grids.with_features(layer, source, clip.volume, axis)), clip.targets, each)
        for source, clip, each in zip(sources, clips, stand_ins, strict=True)
    ]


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
