"""Slices with a side too long for OpenCV's warps give what a crop of them gives."""

import numpy as np
import pytest

from blr_keras.imaging import flow, planes

IMAGE = np.random.default_rng(0).random((6, 33000, 2), np.float32)


def test_a_long_slice_is_warped_by_a_flow():
    shifts = np.broadcast_to(np.float32([1.5, -0.25]), IMAGE.shape)
    expected = planes.warp(IMAGE[:, -50:], shifts[:, -50:])
    np.testing.assert_allclose(planes.warp(IMAGE, shifts)[:, -50:], expected, atol=1e-5)


def test_the_flow_between_long_slices_is_found():
    image = 20 * planes.blur(IMAGE - 0.5, 2)
    found = flow.estimate(image, np.roll(image, 3, axis=1))
    assert found.shape == IMAGE.shape
    np.testing.assert_allclose(np.median(found, axis=(0, 1)), [3, 0], atol=0.1)


@pytest.mark.parametrize("reflects", [False, True])
def test_a_patch_is_taken_from_the_far_end_of_a_long_slice(reflects):
    matrix = np.array([[1, 0.25, 40.5], [-0.125, 1, 0.75]])
    expected = planes.affine(IMAGE[:, -50:], matrix, (8, 16), reflects)
    matrix[0, 2] += IMAGE.shape[1] - 50
    np.testing.assert_allclose(planes.affine(IMAGE, matrix, (8, 16), reflects), expected, atol=1e-5)
