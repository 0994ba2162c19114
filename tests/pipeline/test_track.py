import numpy as np
import pytest

from blr_keras.pipeline.stages.propagate import Propagate
from blr_keras.pipeline.stages.track import Track
from tests import scenes
from tests.scenes import iou, one_hot, through


def flickering(*paths, depth=12):
    """Squares whose texture is new in every frame, so that the flow cannot follow their pixels.

    Each path gives a square's class, its row, and the frames that show it.
    """
    video, truth = np.stack([scenes.texture((72, 96))] * depth), np.zeros((depth, 72, 96), int)
    for k, row, frames in paths:
        for t in frames:
            place = np.s_[t, row : row + 14, 10 + 2 * t : 24 + 2 * t]
            video[place], truth[place] = scenes.texture((14, 14), seed=t + row) + 2, k
    return video, truth


def sure_of_background(truth, classes=2):
    """A network's probabilities, which are a little unsure of the objects."""
    sure = one_hot(truth, classes)
    return np.where(truth[..., None] > 0, 0.9 * sure + 0.1 / classes, sure)


@pytest.mark.parametrize("scribbled", [False, True])
def test_a_blob_that_no_label_leads_to_is_dropped(scribbled):
    video, truth = flickering((1, 6, range(12)))
    found, drawn = truth.copy(), truth.copy()
    found[4:8, 50:60, 70:80] = 1
    if scribbled:
        drawn[:, np.arange(72) % 12 > 0] = 255
    tracked = through(Track(scenes.labels(drawn, [1, 10])), sure_of_background(found), video)
    np.testing.assert_array_equal(tracked.argmax(-1), truth)
    np.testing.assert_allclose(tracked.sum(-1), 1, atol=1e-5)


def test_a_part_that_was_labelled_beyond_an_occluder_stays_as_long_as_it_shows():
    video, truth = np.stack([scenes.texture((72, 96))] * 30), np.zeros((30, 72, 96), int)
    truth[:, 4:60, 4:54], truth[4:, 20:30, 76:86] = 1, 1
    tracked = through(Track(scenes.labels(truth, [1, 29])), sure_of_background(truth), video)
    np.testing.assert_array_equal(tracked.argmax(-1)[:29], truth[:29])


def test_objects_whose_looks_swap_keep_their_ids_where_propagation_alone_fails():
    video, truth = flickering((1, 6, range(12)), (2, 48, range(12)))
    found = truth.copy()
    found[4:8] = np.choose(truth[4:8], [0, 2, 1])
    labels, found = scenes.labels(truth, [1, 10]), sure_of_background(found, 3)
    assert iou(through(Propagate(labels), found, video).argmax(-1) == 1, truth == 1) < 0.7
    np.testing.assert_array_equal(through(Track(labels), found, video).argmax(-1), truth)


def test_a_class_whose_labelled_objects_come_and_go_keeps_its_unlabelled_ones():
    video, truth = flickering((1, 2, range(12)), (1, 29, range(3)), (1, 56, range(5, 8)))
    tracked = through(Track(scenes.labels(truth, [1, 10])), sure_of_background(truth), video)
    np.testing.assert_array_equal(tracked.argmax(-1), truth)


@pytest.mark.parametrize("labelled", [[1], [1, 13]])
def test_an_object_that_was_hidden_for_a_while_stays(labelled):
    video, truth = flickering((1, 6, [0, 1, 2, 6, 7, 8, 12, 13]), depth=14)
    tracked = through(Track(scenes.labels(truth, labelled)), sure_of_background(truth), video)
    np.testing.assert_array_equal(tracked.argmax(-1), truth)


@pytest.mark.parametrize("seed", range(4))
def test_any_probabilities_stay_probabilities_and_no_background_becomes_an_object(seed):
    rng = np.random.default_rng(seed)
    shape, classes = (rng.integers(1, 5), *rng.integers(1, 30, 2)), rng.integers(2, 7)
    found = np.float32(rng.dirichlet([0.2] * classes, shape))
    drawn = rng.integers(classes, size=shape)
    drawn[0].flat[:classes] = range(classes)
    video = np.float32(rng.normal(size=(*shape, 1)))
    tracked = through(Track(scenes.labels(drawn, [0])), found, video)
    np.testing.assert_allclose(tracked.sum(-1), 1, atol=1e-5)
    assert (tracked[..., 0] >= found[..., 0] - 1e-5).all()
