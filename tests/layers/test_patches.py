import keras
import numpy as np
import pytest
import tensorflow as tf

import blr_keras as blr


def coordinates(*shape):
    return np.moveaxis(np.indices(shape), 0, -1)


@pytest.mark.parametrize("seed", range(20))
def test_a_patch_is_a_box_of_the_mirrored_image_and_holds_the_only_label(seed):
    rng = np.random.default_rng(seed)
    shape, size = rng.integers(1, 12, (2, rng.integers(1, 4)))
    x, y = rng.random((*shape, 2)), np.full(shape, 255)
    point = tuple(rng.integers(shape))
    y[point] = 1
    image, labels = blr.RandomPatch(size, seed=seed)(x, y)
    assert labels.shape == tuple(size) and (labels == 1).any()
    np.testing.assert_array_equal(labels == 1, image[..., 0] == x[point][0])
    padded = np.pad(x[..., 0], [(n, n) for n in size], "symmetric")
    boxes = np.lib.stride_tricks.sliding_window_view(padded, size)
    assert (boxes == image[..., 0]).all(tuple(range(-len(size), 0))).any()


def test_a_label_takes_every_place_within_the_stride_even_in_a_patch_of_the_whole():
    x, y = np.zeros((16, 1)), np.where(np.arange(16) == 8, 1, 255)
    patch, still = blr.RandomPatch([None], 4), blr.RandomPatch([None], 1)
    assert {patch(x, y)[1].argmin() % 4 for _ in range(50)} == {0, 1, 2, 3}
    np.testing.assert_array_equal(still(x, y)[1], y)


def test_a_rare_class_is_drawn_as_often_as_a_common_one_and_weights_say_what_is_labelled():
    y = np.repeat([0, 1, 2, 3], [500, 400, 1, 99])
    patch = blr.RandomPatch([1])
    drawn = [patch(y[:, None], y, y != 3)[1][0] for _ in range(600)]
    np.testing.assert_allclose(np.bincount(drawn) / 600, [0.3, 0.35, 0.35], atol=0.06)


def test_a_finer_target_and_each_example_of_a_batch_are_cut_alike():
    x = np.stack([coordinates(9, 12).astype(float)] * 4)
    image, fine = blr.RandomPatch((4, 6))(x, x.repeat(2, 1).repeat(3, 2))
    np.testing.assert_array_equal(fine, image.repeat(2, 1).repeat(3, 2))
    assert len(np.unique(image, axis=0)) > 1


def test_a_dataset_gets_new_patches_each_epoch_and_the_same_ones_from_the_same_seed():
    def epochs():
        keras.utils.set_random_seed(3)
        patches = tf.data.Dataset.from_tensors(coordinates(90, 90)).map(blr.RandomPatch((2, 2)))
        return [next(iter(patches)).numpy() for _ in range(2)]

    first, second = epochs()
    assert not np.array_equal(first, second)
    np.testing.assert_array_equal(epochs(), [first, second])


@pytest.mark.parametrize(
    ("size", "shapes", "message"),
    [
        (4, [], "one size for each spatial axis"),
        ((4, 0), [], "integers of at least 1"),
        ((4, 4), [(8, 8)], "2 spatial axes and then its channels"),
        ((4, 4), [(8, 8, 1), (8, 4)], "whole multiple"),
        ((4, 4), [(2, 8, 8, 1), (3, 8, 8)], "spatial sizes of `x`"),
    ],
)
def test_what_does_not_fit_is_refused(size, shapes, message):
    with pytest.raises(ValueError, match=message):
        blr.RandomPatch(size)(*map(np.zeros, shapes))
