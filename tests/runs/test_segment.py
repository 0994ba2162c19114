import numpy as np
import pytest

import blr_keras as blr
from tests import tiny

pytestmark = pytest.mark.usefixtures("tiny_recipes")


def test_the_papers_recipe_learns_from_the_whole_clip(capfd):
    video, truth = tiny.clip()
    masks = blr.segment(video, {1: truth[1], 4: truth[4]}, steps=100, recipe="paper", verbose=False)
    assert set(np.unique(masks)) == set(tiny.IDS)
    assert np.mean(masks == truth) > 0.95
    assert "Step" not in capfd.readouterr().err


def test_a_grey_volume_is_segmented_from_slices_of_its_last_axis_at_a_smaller_size():
    video, truth = (np.moveaxis(a.repeat(2, 1).repeat(2, 2), 0, 2) for a in tiny.clip())
    objects = truth == 3
    labels = {index: objects[..., index] for index in (1, 4)}
    masks = blr.segment(video[..., 0] * 1e-6, labels, axis=2, size=(14, 18), steps=80, rank="auto")
    assert masks.shape == truth.shape
    assert np.mean(masks == objects) > 0.98


def test_bad_labels_are_refused():
    video, truth = tiny.clip()
    with pytest.raises(ValueError, match="Only one class"):
        blr.segment(video, {0: truth[0] * 0})
    with pytest.raises(ValueError, match="14x18"):
        blr.segment(video, {0: truth[0, :5]})
