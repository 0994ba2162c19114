import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from blr_keras.imaging import resample


@pytest.mark.parametrize("size", [(5, 7), (40, 9), (33, 64), (17, 23)])
def test_resizing_agrees_with_pillow(size):
    image = np.random.default_rng(0).random((17, 23), np.float32)
    expected = Image.fromarray(image).resize(size[::-1], Image.Resampling.BILINEAR)
    resized = resample.resize(tf.constant(image[None, ..., None]), size)
    np.testing.assert_allclose(resized[0, ..., 0], expected, atol=1e-5)
