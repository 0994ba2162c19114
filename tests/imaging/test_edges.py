import numpy as np
import pytest
import tensorflow as tf

from blr_keras.imaging import edges
from blr_keras.imaging.resample import resize_array


def star():
    rows, columns = np.indices((96, 128)) - np.reshape([47, 61], (2, 1, 1))
    inside = np.hypot(rows, columns) < 28 + 9 * np.sin(11 * np.arctan2(rows, columns))
    return inside, resize_array(np.stack([~inside, inside], -1), (16, 22))


@pytest.mark.parametrize("channels", [1, 3, 6])
def test_edges_finer_than_the_grid_come_back_from_the_image(channels):
    inside, coarse = star()
    image = 500 + inside[..., None] * np.arange(1, 1 + channels, dtype=np.float32)
    guided = edges.upsample(tf.constant(coarse), tf.constant(image, tf.float32)).numpy()
    plain = resize_array(coarse, inside.shape)
    ours, theirs = (np.sum(p.argmax(-1) != inside) for p in (guided, plain))
    assert theirs > 100 and ours < theirs / 10
    assert guided.min() >= 0
    np.testing.assert_allclose(guided.sum(-1), 1, atol=1e-5)


def test_a_blank_image_leaves_the_object_in_place():
    inside, coarse = star()
    found = edges.upsample(tf.constant(coarse), tf.zeros([*inside.shape, 3]))
    assert np.mean(np.argmax(found, -1) == inside) > 0.9
