"""What the network alone makes of the unlabelled frames, with and without pseudo-labels."""

import dataclasses

import numpy as np
import pytest

import blr_keras as blr
from blr_keras.training.recipe import RECIPES
from tests import scenes, tiny

pytestmark = pytest.mark.slow
DEPTH = 15
LABELLED = [0, DEPTH - 1]


def square_that_changes_colour():
    """It is red on the first label and cyan on the last, and green in between."""
    video = np.stack([0.15 * scenes.texture((40, 56))] * DEPTH)
    truth = np.zeros(video.shape[:3], int)
    for t in range(DEPTH):
        angle, place = np.pi * t / (DEPTH - 1), np.s_[t, 10:30, 8 + t : 28 + t]
        colour = [2 * np.cos(angle), np.sin(angle), 0]
        video[place], truth[place] = 0.15 * scenes.texture((20, 20), seed=1) + colour, 1
    return video, truth


def line_that_the_flow_loses():
    video = np.stack([0.5 * scenes.texture((40, 56))] * DEPTH)
    truth = np.zeros(video.shape[:3], int)
    for t in range(DEPTH):
        truth[t, 4:36, 4 + 3 * t : 6 + 3 * t] = 1
    video[truth == 1, 0] += 2
    return video, truth


@pytest.fixture
def score(monkeypatch):
    def run(video, truth, self_trains):
        """Both runs take the same steps."""
        recipe = tiny.TINY["student"]
        if not self_trains:
            phases = tuple(dataclasses.replace(each, pseudo_labels=None) for each in recipe.phases)
            recipe = dataclasses.replace(recipe, phases=phases)
        monkeypatch.setitem(RECIPES, "student", recipe)
        labels = {index: truth[index] for index in LABELLED}
        model = blr.train(video, labels, size="native", steps=500, verbose=False)
        found = blr.predict(model, video, follow=False, min_size=0, verbose=False)
        return scenes.iou(*(np.delete(masks, LABELLED, axis=0) == 1 for masks in (found, truth)))

    return run


def test_an_object_that_changes_its_looks_is_learnt_only_by_self_training(score):
    clip = square_that_changes_colour()
    assert score(*clip, self_trains=False) < 0.7
    assert score(*clip, self_trains=True) > 0.85


def test_a_thin_line_is_no_worse_for_it(score):
    clip = line_that_the_flow_loses()
    plain = score(*clip, self_trains=False)
    assert plain > 0.9
    assert score(*clip, self_trains=True) > plain - 0.01
