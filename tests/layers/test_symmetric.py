import keras
import numpy as np
import pytest
import tensorflow as tf

import blr_keras as blr
from tests import reference


def built(shape, rank, **options):
    layer = blr.SymmetricBLR(rank, bias_initializer="random_normal", dtype="float64", **options)
    layer.build(shape)
    return layer


@pytest.mark.parametrize(
    ("shape", "kernel_size"), [((2, 9, 5), 5), ((1, 4, 5, 3), 3), ((1, 3, 4, 2, 8), (1, 3, 3))]
)
def test_the_layer_is_the_papers_equation(shape, kernel_size):
    layer = built(shape, 2, kernel_size=kernel_size, max_rank=3)
    x = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_allclose(layer(x), reference.symmetric_layer(x, layer), atol=1e-12)


@pytest.mark.parametrize("activation", ["relu", "tanh"])
@pytest.mark.parametrize("shape", [(1, 6, 5), (1, 3, 2, 5), (1, 2, 2, 2, 4)])
def test_the_jacobian_is_symmetric_negative_semidefinite_and_of_low_block_rank(shape, activation):
    layer, size = built(shape, 2, activation=activation), np.prod(shape)
    x = np.random.default_rng(0).normal(size=shape)
    steps = 1e-6 * np.eye(size).reshape(size, *shape[1:])
    jacobian = (layer(x + steps) - layer(x - steps)).numpy().reshape(size, size) / 2e-6
    np.testing.assert_allclose(jacobian, jacobian.T, atol=1e-7)
    assert np.linalg.eigvalsh(jacobian).max() < 1e-7
    assert 0 < np.linalg.matrix_rank(jacobian, 1e-6) <= 2 * np.prod(shape[1:-1])


def test_it_learns_alone_in_a_residual_network():
    x = np.random.default_rng(0).normal(size=(8, 12, 4)).astype("float32")
    inputs = keras.Input((None, 4))
    model = keras.Model(inputs, inputs + blr.SymmetricBLR(8)(inputs))
    model.compile(keras.optimizers.Adam(3e-3), "mse")
    losses = model.fit(x, x / 2, epochs=40, verbose=0).history["loss"]
    assert losses[-1] < losses[0] / 4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: blr.SymmetricBLR(0), "`rank` takes integers of at least 1"),
        (lambda: blr.SymmetricBLR(2.5), "`rank` takes integers"),
        (lambda: blr.SymmetricBLR(4, max_rank=2), "`max_rank` takes integers of at least 4"),
        (lambda: blr.SymmetricBLR(4, 2), "must be odd"),
        (lambda: blr.SymmetricBLR(4, (3, 3))(tf.ones([1, 4, 2])), "one entry for each of the 1"),
        (lambda: blr.SymmetricBLR(4)(tf.ones([1, 2])), "1 to 3 spatial axes"),
        (
            lambda: blr.SymmetricBLR(4, 3, keras.layers.PReLU())(tf.ones([1, 4, 2])),
            "fixed function",
        ),
        (lambda: blr.HaarCoarsen()(tf.ones([1, 5, 2])), "must be even"),
        (lambda: blr.HaarCoarsen(axes=[1])(tf.ones([1, 4, 2])), "from 0 to 0"),
        (lambda: blr.HaarRefine()(tf.ones([1, 4, 4, 6])), "multiple of 4 channels"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
