import numpy as np
import pytest
import tensorflow as tf
from scipy import special

from blr_keras.imaging import planes
from blr_keras.pipeline.prepared_input import PreparedInput
from blr_keras.pipeline.slices import InGraph
from blr_keras.pipeline.stages.refine import RefineBoundaries
from blr_keras.training.request import Request
from scripts.experiments.trainers import make_trainer
from tests import scenes


def by_the_image(tiles):
    return tiles[..., :2]


def refined(guess, image, mirror=True):
    image = InGraph(tf.constant(image, tf.float32))
    seen = PreparedInput(image, image, image, image, regridding=None)
    return (
        RefineBoundaries(by_the_image, mirror)(InGraph(tf.constant(guess, tf.float32)), seen)
        .whole()
        .numpy()
    )


@pytest.mark.parametrize("seed", range(4))
def test_every_tile_is_put_back_where_it_came_from(seed):
    rng = np.random.default_rng(seed)
    shape = (2, 1, *rng.integers(5, 150, 2))
    image = rng.normal(size=(*shape, 2))
    guess = rng.dirichlet([1, 1], shape)
    found = refined(guess, image, mirror=bool(seed % 2))
    np.testing.assert_allclose(found, 0.4 * special.softmax(image, -1) + 0.6 * guess, atol=1e-6)


def test_what_is_far_from_any_edge_is_left_alone():
    mask = np.zeros((1, 2, 60, 400), int)
    mask[0, 0, :, :20] = 1
    guess = scenes.one_hot(mask)
    found = refined(guess, np.zeros((*mask.shape, 2)))
    np.testing.assert_allclose(found[0, 0, :, :40], 0.2 + 0.6 * guess[0, 0, :, :40], atol=1e-6)
    np.testing.assert_array_equal(found[0, 0, :, 160:], guess[0, 0, :, 160:])
    np.testing.assert_array_equal(found[0, 1], guess[0, 1])


@pytest.mark.usefixtures("tiny_recipes")
def test_a_trained_stage_finds_teeth_too_thin_for_the_working_size():
    rng = np.random.default_rng(0)
    teeth = rng.integers(2, size=(4, 1, 48)).repeat(2, axis=2)
    truth = (np.arange(64)[:, None] < 26 + 10 * teeth).astype(int)
    video = truth + rng.normal(0, 0.1, truth.shape)
    trainer = make_trainer(
        [scenes.case(video, truth, [0, 1])], Request("slices", (8, 12), steps=150)
    )
    guess = np.stack(
        [planes.resize(planes.resize(each, (8, 12)), (64, 96)) for each in scenes.one_hot(truth)]
    )
    found = scenes.through(RefineBoundaries(trainer.fit_boundaries()), guess, video)
    before, after = (np.sum(each.argmax(-1)[2:] != truth[2:]) for each in (guess, found))
    assert after < before / 10
