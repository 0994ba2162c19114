"""What the network alone makes of the unlabelled frames, with and without pseudo-labels."""

import dataclasses

import numpy as np
import pytest

import blr_keras as blr
from blr_keras import data
from blr_keras.training.case import Case
from blr_keras.training.loop.state import RunState
from blr_keras.training.recipe import RECIPES
from blr_keras.training.request import Request
from blr_keras.training.trainer import Monitoring
from scripts.experiments.trainers import make_trainer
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


def plain_square():
    video, truth = square_that_changes_colour()
    video[truth == 1] = 2, 0, 0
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


@pytest.mark.parametrize(
    ("clip", "steps", "patch", "taken"),
    [
        (plain_square, None, 40, 300),
        (plain_square, 480, 40, 480),
        (plain_square, None, 96, 440),
        (square_that_changes_colour, None, 40, 440),
    ],
)
def test_the_last_phase_is_left_out_only_if_it_is_costly_and_has_nothing_to_teach(
    monkeypatch, clip, steps, patch, taken
):
    recipe = tiny.TINY["student"]
    size = 1, patch, patch
    phases = tuple(dataclasses.replace(x, patch_size=size) for x in recipe.stretch_phases(440))
    recipe = dataclasses.replace(recipe, phases=phases, boundaries=None)
    monkeypatch.setitem(RECIPES, "student", recipe)
    video, truth = clip()
    labels = data.labels_from_arrays({i: truth[i] for i in LABELLED}, truth.shape)
    case = Case("clip", data.array_source(video), labels)
    trainer, state, seen = make_trainer([case], Request(size="native", steps=steps)), RunState(), []
    trainer.monitoring = Monitoring(seen.append)
    trainer.fit(state)
    assert len(state.losses) == pytest.approx(taken, abs=20)
    assert seen[-1].step == seen[-1].steps


def test_a_thin_line_is_no_worse_for_it(score):
    clip = line_that_the_flow_loses()
    plain = score(*clip, self_trains=False)
    assert plain > 0.9
    assert score(*clip, self_trains=True) > plain - 0.01
