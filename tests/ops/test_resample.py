import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from blr_keras.ops import resample


@pytest.mark.parametrize("size", [(5, 7), (40, 9), (33, 64), (17, 23)])
def test_resizing_agrees_with_pillow(size):
    image = np.random.default_rng(0).random((17, 23), np.float32)
    expected = Image.fromarray(image).resize(size[::-1], Image.Resampling.BILINEAR)
    resized = resample.resize(tf.constant(image[None, ..., None]), size)
    np.testing.assert_allclose(resized[0, ..., 0], expected, atol=1e-5)


def test_reflection_agrees_with_numpy_far_beyond_the_ends():
    x = np.arange(3.0).reshape(1, 3, 1)
    expected = np.pad(x, [(0, 0), (7, 9), (0, 0)], "symmetric")
    np.testing.assert_array_equal(resample.reflect(tf.constant(x), 0, tf.range(-7, 12)), expected)


@pytest.mark.parametrize("scale", [1e-25, 1, 4095, 1e25])
def test_standardising_removes_any_scale_and_zeroes_a_constant_channel(scale):
    x = np.random.default_rng(0).random((2, 6, 7, 2))
    expected = (x - x.mean((1, 2), keepdims=True)) / x.std((1, 2), keepdims=True)
    x[..., 1], expected[..., 1] = 0.3, 0
    result = resample.standardize(tf.constant(x * scale, tf.float32))
    np.testing.assert_allclose(result, expected, atol=1e-5)
