import numpy as np
import pytest
import tensorflow as tf

from blr_keras.ops import haar
from tests import reference

CASES = [
    ((2, 6, 3), (0,)),
    ((1, 4, 6, 2), (0, 1)),
    ((1, 3, 6, 2), (1,)),
    ((2, 2, 4, 6, 3), (0, 1, 2)),
    ((1, 4, 3, 2, 1), (0, 2)),
]
pytestmark = [
    pytest.mark.usefixtures("either_device"),
    pytest.mark.parametrize("transform", haar.TRANSFORMS),
    pytest.mark.parametrize(("shape", "axes"), CASES),
]


def test_coarsening_agrees_with_pywavelets_or_with_slicing(shape, axes, transform):
    x = np.random.default_rng(0).normal(size=shape)
    coarse = haar.coarsen(tf.constant(x), axes, transform)
    np.testing.assert_allclose(coarse, reference.coarsen(x, axes, transform), atol=1e-12)
    np.testing.assert_allclose(haar.refine(coarse, axes, transform), x, atol=1e-12)


def test_the_matrix_is_orthonormal(shape, axes, transform):
    size = np.prod(shape[1:])
    basis = tf.constant(np.eye(size).reshape(size, *shape[1:]))
    matrix = haar.coarsen(basis, axes, transform).numpy().reshape(size, size)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(size), atol=1e-12)
