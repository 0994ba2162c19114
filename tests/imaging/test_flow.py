import numpy as np
import pytest
import tensorflow as tf
from scipy import ndimage

from blr_keras.imaging import flow
from blr_keras.pipeline import steady


def texture(shape, seed=0):
    image = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(*shape, 3)), (2, 2, 0))
    return np.float32(image / image.std())


def test_warping_is_bilinear_interpolation_with_the_edges_repeated():
    rng = np.random.default_rng(0)
    images, shifts = rng.random((2, 7, 9, 1)), rng.normal(0, 3, (2, 7, 9, 2))
    found = flow.warp(tf.constant(images), tf.constant(shifts))
    for image, shift, ours in zip(images, shifts, found, strict=True):
        places = np.indices((7, 9)) + np.moveaxis(shift, -1, 0)
        expected = ndimage.map_coordinates(image[..., 0], places, order=1, mode="nearest")
        np.testing.assert_allclose(ours[..., 0], expected, atol=1e-12)


@pytest.mark.parametrize("shift", [(0, 0), (0.5, -1.25), (-3, 4)])
def test_a_known_shift_is_found(shift):
    image = texture((64, 80))
    moved = ndimage.shift(image, (*shift, 0), mode="reflect")
    found = flow.estimate(tf.constant(image[None]), tf.constant(moved[None]))[0, 12:-12, 12:-12]
    assert np.median(np.linalg.norm(found - shift, axis=-1)) < 0.1


def panning_clip():
    """A scene that slides two pixels a frame, and a square that slides with it."""
    scene, square = texture((48, 80)), np.zeros((48, 80, 2), np.float32)
    square[..., 0], square[16:32, 30:46] = 1, (0, 1)
    return [np.stack([a[:, 2 * t : 2 * t + 64] for t in range(5)]) for a in (scene, square)]


def test_a_slice_that_lost_its_object_gets_it_back_in_the_right_place():
    video, truth = panning_clip()
    flickering = truth.copy()
    flickering[2] = 1, 0
    found = steady._with_votes(tf.constant(flickering[None]), tf.constant(video[None]))[0]
    np.testing.assert_array_equal(np.argmax(found, -1), truth.argmax(-1))
    np.testing.assert_allclose(np.sum(found, -1), 1, atol=1e-5)


def test_neighbours_that_show_something_else_have_no_say():
    video, truth = panning_clip()
    video[2], truth[2] = video[2] + 3, (1, 0)
    found = steady._with_votes(tf.constant(truth[None]), tf.constant(video[None]))[0]
    assert np.mean(np.argmax(found[2], -1)) < 0.002
