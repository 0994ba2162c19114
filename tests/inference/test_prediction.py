import numpy as np
import pytest
import tensorflow as tf
from scipy import special

import blr_keras as blr
from blr_keras.inference import prediction, views
from blr_keras.models.architecture import Usage


def built(usage, **options):
    model = blr.Segmenter(2, 2, **{"levels": [1, 0], **options})
    model._usage = usage
    model.build((None, None, None, None, 2))
    return model


def test_every_view_is_put_back_where_it_came_from():
    model = built(Usage(views=8, mirror=True), levels=[2, 0])
    for block in model.stack.blocks:
        block.kernel.assign(0 * block.kernel)  # The logits are now the input.
    x = np.random.default_rng(0).normal(size=(2, 3, 6, 9, 2)).astype(np.float32)
    found = views.probabilities(model, tf.constant(x))
    np.testing.assert_allclose(found, special.softmax(x, axis=-1), atol=1e-5)


@pytest.mark.parametrize("depth", [41, 64])
def test_windows_with_enough_context_give_the_whole_prediction(depth):
    model = built(Usage())
    volume = np.random.default_rng(0).normal(size=(depth, 4, 6, 2)).astype(np.float32)
    whole = prediction.on_grid(model, volume)
    np.testing.assert_allclose(prediction.on_grid(model, volume, window=32), whole, atol=1e-5)
