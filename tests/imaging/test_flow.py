import cv2
import numpy as np
import pytest
from scipy import ndimage

from blr_keras.imaging import flow, planes
from tests.scenes import texture


@pytest.mark.parametrize("channels", [1, 3, 9])
def test_warping_is_bilinear_interpolation_with_the_edges_repeated(channels):
    rng = np.random.default_rng(channels)
    image, shift = rng.random((7, 9, channels)), rng.integers(-20, 20, (7, 9, 2)) / 4
    places = np.indices((7, 9)) + np.moveaxis(shift, -1, 0)[::-1]
    expected = [
        ndimage.map_coordinates(plane, places, order=1, mode="nearest")
        for plane in np.moveaxis(image, -1, 0)
    ]
    np.testing.assert_allclose(planes.warp(image, shift), np.stack(expected, -1), atol=1e-5)


def test_distances_are_euclidean():
    mask = np.random.default_rng(0).random((20, 31)) < 0.02
    expected = ndimage.distance_transform_edt(~mask)
    np.testing.assert_allclose(planes.distance_to(mask), expected, atol=1e-4)


@pytest.mark.parametrize("shift", [(0, 0), (0.5, -1.25), (-3, 4)])
def test_a_known_shift_is_found_and_trusted(shift):
    image = texture((64, 80))
    moved = ndimage.shift(image, (*shift, 0), mode="reflect")
    there, back, inner = (
        flow.estimate(image, moved),
        flow.estimate(moved, image),
        np.s_[12:-12, 12:-12],
    )
    assert np.median(np.linalg.norm(there[inner] - shift[::-1], axis=-1)) < 0.15
    assert flow.confidence(image, moved, there, back)[inner].mean() > 0.9


@pytest.mark.parametrize("plane", [(1, 1), (2, 300), (300, 5), (13, 17), (36, 1536), (900, 33)])
def test_a_slice_of_any_shape_has_a_flow(plane):
    image = np.random.default_rng(0).normal(size=(*plane, 1)).astype(np.float32)
    np.testing.assert_allclose(flow.estimate(image, image), np.zeros((*plane, 2)), atol=0.1)


@pytest.mark.parametrize("channels", [1, 2, 5])
@pytest.mark.parametrize("mode", ["reflect", "grid-constant"])
def test_an_affine_map_is_scipys(channels, mode):
    rng = np.random.default_rng(channels)
    image, matrix = rng.random((9, 14, channels)), rng.normal(size=(2, 3))
    places = np.tensordot(matrix, [*np.indices((11, 7))[::-1], np.ones((11, 7))], 1)[::-1]
    layers = np.moveaxis(image, -1, 0)
    expected = [ndimage.map_coordinates(x, places, order=1, mode=mode) for x in layers]
    found = planes.affine(image, matrix, (11, 7), reflects=mode == "reflect")
    # OpenCV 4 rounds each coordinate to a 32nd of a pixel.
    tolerance = 1 / 32 if cv2.__version__.startswith("4.") else 1e-4
    np.testing.assert_allclose(found, np.stack(expected, axis=-1), atol=tolerance)
