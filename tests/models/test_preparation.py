import numpy as np
import pytest
import tensorflow as tf

from blr_keras.distribute import volume
from blr_keras.models import preparation, standardization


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
    result = standardization.standardize(tf.constant(x * scale, tf.float32))
    np.testing.assert_allclose(result, expected, atol=1e-5)


@pytest.mark.parametrize("padding", [None, standardization.Padding(0)])
@pytest.mark.parametrize("seed", range(3))
def test_a_volume_that_is_read_in_blocks_gets_the_moments_of_the_whole(seed, padding, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(volume, "_BLOCK_VALUES", int(rng.integers(15, 200)))
    inner = 1000 + rng.normal(size=(7, 5, 4, 2)) * np.arange(1, 8)[:, None, None, None]
    x = np.pad(inner, [(2, 3), (0, 1), (0, 0), (0, 0)]) if padding else inner
    box = np.s_[2:9, 0:5, 0:4] if padding else np.s_[0:7, 0:5, 0:4]
    found = volume.Standardization.fit(volume.Volume(x, 3), padding)(x[box], box)[0]
    expected = (inner - inner.mean((0, 1, 2))) / inner.std((0, 1, 2))
    np.testing.assert_allclose(found, expected, atol=1e-4)
