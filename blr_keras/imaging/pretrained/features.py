"""A frozen DINOv2 and a linear classifier, whose logits are further channels of the input."""

from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from blr_keras.imaging import resample
from blr_keras.imaging.pretrained import vision_transformer
from blr_keras.imaging.pretrained.vision_transformer import PATCH
from blr_keras.layers import saving

# A slice is read at its own size between these areas. The model was trained from the first up, and
# beyond the second its attention costs more than all the rest.
_LEAST_PIXELS, _MOST_PIXELS = 224 * 224, 480 * 854


class PretrainedFeatures(saving.VersionedLayer):
    """Holds the weights of both, so that a saved `Segmenter` needs nothing else.

    Args:
        classes: The number of logits.
        width, depth, positions: The transformer's channels, blocks, and learned places a side.
    """

    def __init__(self, classes: int, width: int, depth: int, positions: int, **kwargs: Any) -> None:
        super().__init__(**{"name": "features", "dtype": "float32", "trainable": False, **kwargs})
        self.sizes = {"width": width, "depth": depth, "positions": positions}
        self.transformer = {
            name: self.add_weight(shape, "zeros", trainable=False, name=name)
            for name, shape in vision_transformer.shapes(**self.sizes).items()
        }
        self.classifier = self.add_weight((width + 1, classes), "zeros", trainable=False)
        self.built = True

    def of_slice(self, image: tf.Tensor, plane: Sequence[Any]) -> tf.Tensor:
        """The logits for `(height, width, channels)`, on a grid of the size `plane`."""
        return logits(self.tokens(image), self.classifier, plane)

    def tokens(self, image: tf.Tensor) -> tf.Tensor:
        """From a slice of any scale to its patches' features. Only three channels are colours."""
        sizes = tf.cast(tf.shape(image)[:2], tf.float32)
        area = tf.reduce_prod(sizes)
        scale = tf.sqrt(tf.clip_by_value(area, _LEAST_PIXELS, _MOST_PIXELS) / area)
        grid = tf.maximum(1, tf.cast(tf.round(sizes * scale / PATCH), tf.int32))
        if image.shape[-1] != 3:
            image = tf.tile(tf.reduce_mean(image, -1, keepdims=True), [1, 1, 3])
        image -= tf.reduce_min(image)
        image = tf.math.divide_no_nan(image, tf.reduce_max(image))
        image = resample.resize(image[None], tf.unstack(grid * PATCH))[0]
        weights = {name: tf.convert_to_tensor(value) for name, value in self.transformer.items()}
        return vision_transformer.tokens(image, weights)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "classes": self.classifier.shape[-1], **self.sizes}


def logits(tokens: tf.Tensor, classifier: tf.Tensor, plane: Sequence[Any]) -> tf.Tensor:
    """A classifier's logits for one slice, enlarged to `plane`. Its last row is the bias."""
    found = tf.tensordot(tokens, classifier[:-1], 1) + classifier[-1]
    return resample.resize(found[None], plane)[0]
