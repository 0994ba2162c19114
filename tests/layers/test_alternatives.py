"""The paper's other layers, against their matrices written out in NumPy."""

import numpy as np
import pytest
from scipy import linalg

import blr_keras as blr
from blr_keras.layers import alternatives
from blr_keras.models.step_cost import StepCost

SHAPES = pytest.mark.parametrize("shape", [(3, 4, 2, 6), (1, 3, 4, 4), (4, 3, 5), (5, 2)])


def dense(kernel, sizes):
    """The matrix of a zero-padded correlation with `(*taps, inputs, outputs)`, on flat tensors."""
    matrix = 0
    for tap in np.ndindex(kernel.shape[:-2]):
        shift = np.ones((1, 1))
        for index, count, size in zip(tap, kernel.shape, sizes, strict=False):
            shift = np.kron(shift, np.eye(size, k=index - count // 2))
        matrix = matrix + np.kron(shift, kernel[tap].T)
    return matrix


def scaled(weight, fan_in=None):
    return weight / (0.05 * np.sqrt(fan_in or weight[..., 0].size))


def relu(matrix, x, bias):
    return np.maximum(matrix @ x + np.resize(bias, len(matrix)), 0)


def randomised(layer, shape):
    """An input, the layer's flat output for it, and the random weights that it had."""
    rng = np.random.default_rng(0)
    layer.build((None, *shape))
    layer.set_weights([rng.normal(0, 0.05, weight.shape) for weight in layer.weights])
    x = rng.normal(size=shape)
    return x.ravel(), np.ravel(layer(x[None])), layer.get_weights()


@SHAPES
def test_the_full_symmetric_layer_has_a_square_matrix(shape):
    x, y, (kernel, bias) = randomised(alternatives.FullSymmetric(dtype="float64"), shape)
    matrix = dense(scaled(kernel), shape[:-1])
    assert matrix.shape == (x.size, x.size)
    np.testing.assert_allclose(y, -matrix.T @ relu(matrix, x, bias), atol=1e-12)


@SHAPES
def test_the_standard_layer_is_its_matrix(shape):
    x, y, (kernel, bias) = randomised(alternatives.Standard(dtype="float64"), shape)
    np.testing.assert_allclose(y, relu(dense(scaled(kernel), shape[:-1]), x, bias), atol=1e-12)


@SHAPES
@pytest.mark.parametrize("star", [False, True])
def test_a_lean_matrix_has_stencils_on_its_diagonal_and_scalars_elsewhere(shape, star):
    x, y, (scalars, around, bias) = randomised(alternatives.Lean(star=star, dtype="float64"), shape)
    axes, n = len(shape) - 1, shape[-1]
    kernel, rows = np.zeros([3] * axes + [n, n]), iter(around)
    for tap in np.ndindex(kernel.shape[:-2]):
        distance = sum(abs(index - 1) for index in tap)
        if distance <= 1 or not star:
            kernel[tap] = np.diag(next(rows)) if distance else scalars
    matrix = dense(scaled(kernel, n + len(around)), shape[:-1])
    np.testing.assert_allclose(y, relu(matrix, x, bias), atol=1e-12)


@SHAPES
def test_the_fft_evaluates_a_block_circulant_matrix(shape):
    x, y, (columns, bias) = randomised(alternatives.Circulant(dtype="float64"), shape)
    kernel = np.apply_along_axis(lambda column: linalg.circulant(column).T, -1, columns[..., 0])
    np.testing.assert_allclose(y, relu(dense(scaled(kernel), shape[:-1]), x, bias), atol=1e-12)


@SHAPES
def test_squeeze_and_expand_are_a_flat_matrix_and_a_tall_one(shape):
    x, y, weights = randomised(alternatives.SqueezeExpand(3, dtype="float64"), shape)
    squeeze, squeeze_bias, point, spatial, bias = weights
    point = np.pad(scaled(point), [(1, 1)] * (len(shape) - 1) + [(0, 0)] * 2)
    tall = dense(np.concatenate([point, scaled(spatial)], axis=-1), shape[:-1])
    hidden = relu(dense(scaled(squeeze), shape[:-1]), x, squeeze_bias)
    np.testing.assert_allclose(y, relu(tall, hidden, bias), atol=1e-12)


N, M = 48, 4


@pytest.mark.parametrize(
    ("block", "count"),
    {
        "blr": 27 * M * N,
        "full": 27 * N**2,
        "standard": 27 * N**2,
        "lean27": 27 * N + N**2 - N,
        "lean7": 7 * N + N**2 - N,
        "circulant": 27 * N,
        "squeeze": M * N + M * N // 2 + 27 * M * N // 2,
    }.items(),
)
def test_a_block_has_the_weights_of_the_papers_formula_and_the_plan_counts_them(block, count):
    model = blr.Segmenter(rank=M, levels=[1, 0], block=block)
    model.build((None, None, None, None, 3))
    coarse, fine = (
        sum(np.size(weight) for weight in layer.weights if "kernel" in weight.name)
        for layer in model.stack.blocks
    )
    assert coarse == count
    assert StepCost(model.architecture, (8, 8, 8)).weights() == coarse + fine
