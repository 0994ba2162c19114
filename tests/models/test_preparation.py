import numpy as np
import pytest
import tensorflow as tf

from blr_keras.models import preparation


def test_reflection_agrees_with_numpy_far_beyond_the_ends():
    x = np.arange(3.0).reshape(1, 3, 1)
    expected = np.pad(x, [(0, 0), (7, 9), (0, 0)], "symmetric")
    np.testing.assert_array_equal(
        preparation.reflect(tf.constant(x), 0, tf.range(-7, 12)), expected
    )


@pytest.mark.parametrize("scale", [1e-25, 1, 4095, 1e25])
def test_standardising_removes_any_scale_and_zeroes_a_constant_channel(scale):
    x = np.random.default_rng(0).random((2, 6, 7, 2))
    expected = (x - x.mean((1, 2), keepdims=True)) / x.std((1, 2), keepdims=True)
    x[..., 1], expected[..., 1] = 0.3, 0
    result = preparation.standardize(tf.constant(x * scale, tf.float32))
    np.testing.assert_allclose(result, expected, atol=1e-5)
