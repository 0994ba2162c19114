import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import linalg

from blr_keras.training.loop.optimizer import KernelMuon, orthogonalize


@pytest.mark.parametrize("xla", [False, True])
def test_a_kernel_steps_along_the_polar_factor_and_a_bias_as_under_adam(xla):
    rng = np.random.default_rng(0)
    gradients = [np.float32(rng.normal(size=shape)) for shape in [(3, 3, 4, 5), (5,)]]
    ours, adams = ([keras.Variable(0 * g) for g in gradients] for _ in range(2))
    optimizer = KernelMuon(0.1)
    optimizer.build(ours)
    tf.function(lambda given: optimizer.apply(given, ours), jit_compile=xla)(gradients)
    keras.optimizers.Adam(0.1).apply(list(map(tf.constant, gradients)), adams)
    step = -ours[0].numpy().reshape(36, 5)
    polar, _ = linalg.polar(gradients[0].reshape(36, 5))
    np.testing.assert_allclose(step / np.linalg.norm(step, axis=0), polar, atol=1e-3)
    np.testing.assert_allclose(ours[1], adams[1], atol=1e-6)


@pytest.mark.parametrize("used", [0, 1, 3])
def test_rows_that_the_rank_leaves_out_stay_exactly_zero(used):
    matrix = np.random.default_rng(0).normal(size=(20, 4)) * (np.arange(4) < used)
    found = orthogonalize(tf.constant(matrix, tf.float32)).numpy()
    assert not found[:, used:].any()
    np.testing.assert_allclose(found[:, :used].T @ found[:, :used], np.eye(used), atol=1e-3)
