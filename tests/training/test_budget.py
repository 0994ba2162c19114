import pytest

from blr_keras.training import budget
from blr_keras.training.settings import Settings

CLIP = [((80, 128, 224), 80 * 480 * 854)]


def test_each_further_minute_goes_to_the_steps_of_both_networks():
    sample = budget.Sample(coarse=0.06, fine=0.04, whole=10)
    short, long = (budget.steps_within(s, sample, Settings(), CLIP) for s in (300, 900))
    extra = Settings(steps=long - short)
    assert 0.06 * extra.steps + 0.04 * extra.fine_phase().steps == pytest.approx(600, abs=1)
    assert budget.steps_within(300, sample, Settings(), 2 * CLIP) < short
