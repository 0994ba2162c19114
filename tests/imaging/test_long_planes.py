"""Slices with a side too long for OpenCV's warps give what a crop of them gives."""

import numpy as np
import pytest

from blr_keras.imaging import planes

IMAGE = np.random.default_rng(0).random((6, 33000, 2), np.float32)


def test_a_long_slice_is_warped_by_a_flow():
    flow = np.broadcast_to(np.float32([1.5, -0.25]), IMAGE.shape)
    expected = planes.warp(IMAGE[:, -50:], flow[:, -50:])
    np.testing.assert_allclose(planes.warp(IMAGE, flow)[:, -50:], expected, atol=1e-5)


@pytest.mark.parametrize("reflects", [False, True])
def test_a_patch_is_taken_from_the_far_end_of_a_long_slice(reflects):
    matrix = np.array([[1, 0.25, 40.5], [-0.125, 1, 0.75]])
    expected = planes.affine(IMAGE[:, -50:], matrix, (8, 16), reflects)
    matrix[0, 2] += IMAGE.shape[1] - 50
    np.testing.assert_allclose(planes.affine(IMAGE, matrix, (8, 16), reflects), expected, atol=1e-5)
