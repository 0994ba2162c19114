import numpy as np
import pytest

from blr_keras.pipeline.stages.propagate import Propagate
from tests import scenes
from tests.scenes import iou, one_hot, through


def crossing_twins(depth=21):
    """Two patches with the same pixels, which pass each other and overlap as they do."""
    patch = 0.7 * scenes.texture((20, 20), seed=1) + 2
    video, truth = np.stack([scenes.texture((56, 80))] * depth), np.zeros((depth, 56, 80), int)
    for t in range(depth):
        for k, (row, column) in enumerate([(10, 10 + 2 * t), (26, 50 - 2 * t)], start=1):
            place = np.s_[t, row : row + 20, column : column + 20]
            video[place], truth[place] = patch, k
    return video, truth


@pytest.mark.parametrize("scribbled", [False, True])
def test_two_identical_objects_keep_their_ids_as_they_cross(scribbled):
    video, truth = crossing_twins()
    by_looks = np.where(truth[..., None] > 0, np.float32([0, 0.5, 0.5]), np.float32([1, 0, 0]))
    drawn = truth.copy()
    if scribbled:
        drawn[:, np.arange(56) % 3 > 0] = 255
    labels = scenes.labels(drawn, [0] if not scribbled else [0, 20])
    for stage, good in ((Propagate(labels), True), (Propagate(), False)):
        found = through(stage, by_looks, video).argmax(-1)
        assert (min(iou(found == k, truth == k) for k in (1, 2)) > 0.85) == good


def test_a_slice_that_lost_its_object_gets_it_back_in_the_right_place():
    video, truth = scenes.panning()
    found = through(Propagate(), one_hot(truth * (np.arange(5) != 2)[:, None, None]), video)
    np.testing.assert_array_equal(found.argmax(-1), truth)
    np.testing.assert_allclose(found.sum(-1), 1, atol=1e-5)


def test_no_label_crosses_a_cut():
    (before, truth), (after, _) = scenes.panning(), scenes.panning(seed=5)
    video, truth = np.concatenate([before, after]), np.concatenate([truth, 0 * truth])
    found = through(Propagate(scenes.labels(truth, [3])), one_hot(truth), video).argmax(-1)
    assert not found[5:].any() and iou(found[:5] > 0, truth[:5] > 0) > 0.98


def test_an_object_that_comes_and_goes_is_found_only_while_it_is_there():
    video, truth = scenes.panning(9)
    truth[:3] = truth[6:] = 0
    video[truth > 0] += 3
    found = through(Propagate(scenes.labels(truth, [1, 4])), one_hot(truth), video).argmax(-1)
    assert iou(found > 0, truth > 0) > 0.97


def test_a_single_slice_stays_as_it_is():
    video, truth = scenes.panning(1)
    np.testing.assert_allclose(through(Propagate(), one_hot(truth), video), one_hot(truth))


def test_a_line_that_the_flow_cannot_follow_is_not_voted_away():
    video, truth = np.stack([scenes.texture((48, 64))] * 9), np.zeros((9, 48, 64), int)
    for t in range(9):
        truth[t, 8:40, 5 + 6 * t : 7 + 6 * t] = 1
    found = through(Propagate(spares_thin_parts=True), one_hot(truth), video)
    np.testing.assert_array_equal(found.argmax(-1), truth)
    assert iou(through(Propagate(), one_hot(truth), video).argmax(-1) == 1, truth == 1) < 0.5


def test_labels_get_few_votes_where_the_flow_carries_them_to_the_wrong_place():
    video, truth = scenes.panning(9)
    motion, growing = scenes.prepare(video).motion, truth.copy()
    growing[7] |= np.roll(truth[7], 12, axis=0)

    def count(masks, error=0.05):
        return Propagate(scenes.labels(masks, [1, 7]), error).count_label_votes(motion)

    assert count(truth) > 30 and count(growing) < 3
    assert count(growing, error=0.3) > 30  # Beside a poor network, they are still the better guide.
