import numpy as np

from blr_keras.evaluation import suggest_slices


def test_suggestions_go_to_separate_peaks_of_uncertainty():
    slices = np.arange(60)
    peaks = sum(h * np.exp(-((slices - at) ** 2) / 8) for at, h in ((10, 1), (30, 0.5), (50, 0.4)))
    assert suggest_slices(peaks, labelled=[]) == [10, 30, 50]


def test_without_any_uncertainty_suggestions_keep_their_distance():
    assert np.diff(sorted([0, 40, *suggest_slices(np.zeros(41), [0, 40])])).min() >= 6


def test_labelled_slices_are_never_suggested():
    assert suggest_slices([9, 0, 9], labelled=[0, 2]) == [1]
    assert suggest_slices([9], labelled=[0]) == []
