"""Matching values to the training data's, on stacks whose true gain and offset are known."""

import numpy as np
import pytest
import tensorflow as tf

from blr_keras import data
from blr_keras.pipeline import intensity, prepared_input
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.slices import Stream


def nuclei(count, seed, noise=8):
    """A stack of discs that are 150 brighter than a background of 100, and their mask."""
    rng, (rows, columns) = np.random.default_rng(seed), np.ogrid[:96, :96]
    centres = rng.uniform(6, 90, (6, count, 2))
    masks = np.zeros((6, 96, 96), bool)
    for mask, own in zip(masks, centres, strict=True):
        for row, column in own:
            mask |= np.hypot(rows - row, columns - column) < 5
    return np.float32(100 + 150 * masks + rng.normal(0, noise, masks.shape))[..., None], masks


def learn(volume):
    return Grid(intensities=intensity.learn([Stream.of(volume)]))


def prepare(volume, grid):
    return prepared_input.from_source(data.array_source(volume), grid)


@pytest.fixture(scope="module")
def grid():
    return learn(nuclei(30, 0)[0])


def test_the_training_input_gets_mean_0_and_variance_1(grid):
    volume = nuclei(30, 0)[0]
    expected = (volume - volume.mean(dtype=float)) / volume.std(dtype=float)
    np.testing.assert_allclose(prepare(volume, grid).images.to_array(), expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_objects_padding_and_outliers_do_not_move_the_scale(grid, seed):
    rng = np.random.default_rng(seed)
    gain, offset = [(1, 0), (16, 300), (1 / 255, -0.2)][seed % 3]
    volume, masks = nuclei([1, 8, 30, 70][seed % 4], seed + 1)
    volume = gain * volume + offset
    volume[:, rng.integers(96), rng.integers(96)] = 400 * volume.max()
    padding = [(seed % 2, 0), (0, 8 * seed), (seed, 0), (0, 0)]
    prepared = prepare(np.pad(volume, padding), grid)
    found = prepared.raw.to_array()
    inner = found[seed % 2 :, :96, seed:, 0]
    assert np.median(inner[~masks]) == pytest.approx(100, abs=10)
    assert np.median(inner[masks]) == pytest.approx(250, abs=25)
    assert found.max() < 600 and found.min() > 40  # The padding is background now.
    assert not prepared.match.describe_oddity()


def test_a_stack_without_objects_stays_background(grid):
    found = prepare(4 * nuclei(0, 1)[0] + 9, grid).raw.to_array()
    assert abs(found.mean() - 100) < 5 and found.std() < 12


def test_a_stuck_pixel_in_training_leaves_the_scale(grid):
    volume = nuclei(30, 0)[0]
    volume[:, 5, 5] = 65535
    assert learn(volume).intensities.scale == pytest.approx(grid.intensities.scale, rel=0.1)


def test_data_without_noise_and_a_constant_channel_are_matched():
    def draw(count):
        volume = nuclei(count, count, noise=0)[0]
        return np.concatenate([volume, np.full_like(volume, 7)], axis=-1)

    found = prepare(3 * draw(2) + 5, learn(draw(30))).raw.to_array()
    np.testing.assert_allclose(found, draw(2), atol=0.01)


def test_ct_keeps_its_units_whatever_it_shows_but_not_an_offset():
    def body(radius, bone, noise):
        inside = np.hypot(*np.ogrid[-48:48, -48:48]) < radius
        volume = np.tile(np.where(inside, 40.0, -1000), (6, 1, 1))
        volume[:, 40:50, 40:50] = bone
        return np.float32(volume + np.random.default_rng(0).normal(0, noise, volume.shape))[
            ..., None
        ]

    grid, other = learn(body(35, 700, 10)), body(20, 1500, 25)
    np.testing.assert_array_equal(prepare(other, grid).raw.to_array(), other)
    shifted = prepare(body(35, 700, 10) + 1024, grid).raw.to_array()
    np.testing.assert_allclose(shifted, body(35, 700, 10), atol=1)


def test_an_export_matches_each_volume_of_a_batch_as_a_stream_does(grid):
    volumes = np.stack([nuclei(2, 1)[0], 5 * nuclei(30, 2)[0]])
    traced = tf.function(
        lambda x: prepared_input.from_tensor(x, grid).images.whole(),
        [tf.TensorSpec([None, None, None, None, 1])],
    )
    expected = [prepare(volume, grid).images.to_array() for volume in volumes]
    np.testing.assert_allclose(traced(volumes), expected, atol=1e-4)


def test_an_input_of_another_kind_is_called_unfamiliar(grid):
    assert "mostly bright" in prepare(-nuclei(30, 1)[0], grid).match.describe_oddity()
    assert "noise is" in prepare(nuclei(30, 1, noise=1)[0], grid).match.describe_oddity()
