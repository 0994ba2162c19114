import numpy as np
import pytest

from blr_keras.evaluation import suggest, suggest_slices


def test_suggestions_go_to_separate_peaks_of_uncertainty():
    slices = np.arange(60)
    peaks = sum(h * np.exp(-((slices - at) ** 2) / 8) for at, h in ((10, 1), (30, 0.5), (50, 0.4)))
    assert suggest_slices(peaks, labelled=[]) == [10, 30, 50]


def test_without_any_uncertainty_suggestions_keep_their_distance():
    assert np.diff(sorted([0, 40, *suggest_slices(np.zeros(41), [0, 40])])).min() >= 6


def test_labelled_slices_are_never_suggested():
    assert suggest_slices([9, 0, 9], labelled=[0, 2]) == [1]
    assert suggest_slices([9], labelled=[0]) == []


def test_two_suggestions_share_a_stretch_rather_than_one_taking_its_middle():
    assert np.allclose(suggest_slices(np.ones(61), [0, 60], count=2), [20, 40], atol=1)


def test_a_doubtful_small_object_outweighs_the_edge_of_a_large_one():
    objects = np.full((3, 40, 40, 2), 1e-5)
    objects[:2, :30, :30, 0] = objects[:2, 35:38, 35:38, 1] = 1
    objects[0, 29, :30, 0] = objects[1, 35:38, 35:38, 1] = 0.6
    slices = np.concatenate([1 - objects.sum(-1, keepdims=True), objects], -1)
    edge, small, empty = suggest.uncertainty([suggest.uncertain_areas(each) for each in slices])
    assert empty < edge < small == pytest.approx(0.4 * 9 / (9 + 0.6 + 1) / 2, abs=0.01)
