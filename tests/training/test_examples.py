import dataclasses

import numpy as np
import pytest
import tensorflow as tf
from scipy import special

from blr_keras import data
from blr_keras.training.examples.clips import Clip, hold_out, survival
from blr_keras.training.examples.sampler import Sampler
from blr_keras.training.loop.loss import cross_entropy_and_dice
from blr_keras.training.recipe import RECIPES, Augmentation, Phase


def make_clip(labelled=(0, 5, 10)):
    """A clip whose channels are its own targets, so that a misplaced label shows."""
    first = np.random.default_rng(0).random((11, 13, 18, 1), np.float32)
    volume = np.concatenate([first, 1 - first], axis=-1)
    return Clip(volume, {index: volume[index] for index in labelled})


@pytest.mark.parametrize(
    ("depth", "total_stride"), [(1, (1, 4, 4)), (99, (4, 4, 4)), (4, (4, 2, 1))]
)
def test_labels_stay_on_their_voxels_and_padding_has_none(depth, total_stride):
    augmentation = Augmentation(shift=0.1, degrees=10, zoom=1.3, mirror=True)
    sampler = Sampler([make_clip()], depth, 2, total_stride, augmentation, seed=0)
    for step in range(10):
        volumes, targets = map(np.array, sampler.batch(step))
        assert not np.any(np.array(volumes.shape[1:4]) % total_stride)
        known = targets.sum(axis=-1) > 0.99999
        assert known.any(axis=(1, 2, 3)).all() and known.any(axis=(2, 3)).sum(axis=1).max() <= 3
        np.testing.assert_allclose(targets[known], volumes[known], atol=1e-4)


def test_some_examples_keep_the_inputs_own_sharp_pixels():
    clip = make_clip()
    sampler = Sampler([clip], 1, 20, (1, 1, 1), Augmentation(0.1, 10, 1.3, mirror=True), seed=0)
    sharp = [np.isin(volume, clip.volume).all() for volume in np.array(sampler.batch(0)[0])]
    assert 2 <= sum(sharp) <= 12


def box_clip(drawn):
    target = np.zeros((24, 32, 2), np.float32)
    target[..., 0], target[9:15, 12:18] = 1, (0, 1)
    return Clip(target[None], {0: target * drawn})


def test_pasted_objects_bring_their_labels():
    areas = []
    for pastes in (0, 2):
        augmentation = Augmentation(pastes=pastes)
        volumes, targets = map(
            np.array, Sampler([box_clip(1)], 1, 30, (1, 1, 1), augmentation, 0).batch(0)
        )
        np.testing.assert_allclose(targets[..., 1], volumes[..., 1], atol=1e-5)
        assert targets.sum(axis=-1).max() < 1 + 1e-5
        areas.append(targets[..., 1].sum())
    assert areas[1] > 2 * areas[0]


def test_scribbles_are_not_pasted():
    clip = box_clip((np.arange(24) == 11)[:, None, None])
    plain, pasted = (Sampler([clip], 1, 5, (1, 1, 1), Augmentation(pastes=n), 0) for n in (0, 2))
    np.testing.assert_array_equal(plain.batch(0), pasted.batch(0))


def test_a_label_meets_every_place_in_the_coarsest_cell():
    target = np.zeros((13, 18, 2), np.float32)
    target[6, 9] = 1
    sampler = Sampler([Clip(make_clip().volume, {5: target})], 99, 1, (4, 4, 4), Augmentation(), 0)
    places = np.array([np.argwhere(sampler.batch(step)[1][0])[0, :3] for step in range(30)]) % 4
    assert all(set(along) == {0, 1, 2, 3} for along in places.T)


def test_crops_keep_their_labels_in_place_and_find_a_scribble_anywhere():
    clip = make_clip(labelled=[5])
    scribble = np.zeros((13, 18, 1), np.float32)
    scribble[10, 15] = 1
    clip = Clip(clip.volume, {5: clip.targets[5] * scribble})
    sampler = Sampler([clip], 3, 1, (1, 1, 1), Augmentation(), seed=0, crop=(5, 6))
    for volumes, targets in (map(np.array, sampler.batch(step)) for step in range(10)):
        assert volumes.shape == (1, 3, 5, 6, 2)
        np.testing.assert_allclose(volumes[targets.any(axis=-1)], [clip.volume[5, 10, 15]])


def test_a_thin_line_does_not_survive_shrinking_and_a_block_does():
    line, block = np.zeros((2, 64, 64), int)
    line[30], block[16:48, 16:48] = 1, 1
    line, block = (data.labels_from_arrays({0: mask}, (1, 64, 64)) for mask in (line, block))
    assert min(survival(block, (16, 16)), survival(line, (64, 16))) > 0.9
    assert survival(line, (16, 16)) == 0


def test_held_out_labels_are_exactly_those_that_training_lacks():
    clip = make_clip()
    kept, held = hold_out(clip, seed=0)
    for index, target in clip.targets.items():
        np.testing.assert_array_equal(kept.targets[index] + held.targets[index], target)
        assert not (kept.targets[index] * held.targets[index]).any()
    assert 0.05 < np.mean([target > 0 for target in held.targets.values()]) < 0.3


def test_the_loss_is_cross_entropy_plus_dice_on_the_labelled_voxels_alone():
    rng = np.random.default_rng(0)
    logits, classes = rng.normal(size=(40, 3)), rng.integers(-1, 3, 40)
    targets, known = (classes[:, None] == range(3)).astype(float), classes >= 0
    p, t = special.softmax(logits[known], axis=1), targets[known]
    dice = (2 * (p * t).sum(0) + 1) / (p.sum(0) + t.sum(0) + 1)
    expected = -np.log((p * t).sum(1)).mean() + 1 - dice.mean()
    found = cross_entropy_and_dice(tf.constant(targets[None]), tf.constant(logits[None]))
    assert float(found[0]) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("lengths", [(1500,), (792, 8), (520, 18, 2)])
def test_phases_take_exactly_the_steps_asked_for_and_none_is_lost(lengths):
    usual = tuple(Phase("phase", length, 1, 1e-3, Augmentation()) for length in lengths)
    for steps in range(1, 2000):
        phases = dataclasses.replace(RECIPES["paper"], phases=usual).phases_for(steps)
        assert sum(phase.steps for phase in phases) == steps
        assert min(phase.steps for phase in phases) >= 1
        assert len(phases) == min(steps, len(lengths))
