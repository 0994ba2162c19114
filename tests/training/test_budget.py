import pytest

from blr_keras.training.planning import budget, planner
from blr_keras.training.planning.sizing import Device
from blr_keras.training.request import Request
from tests import scenes, tiny


def test_each_further_minute_goes_to_the_steps_of_both_networks():
    case = scenes.case(*tiny.clip(), [1, 4])

    def plan(cases=1, steps=None):
        return planner.make_plan(cases * [case], Request(size="7x9", steps=steps), Device(1e9, 1e9))

    timing = budget.Timing(coarse=0.06, boundaries=0.04, total=10)
    short, long = (budget.count_steps_within(s, timing, plan()) for s in (300, 900))
    extra = plan(steps=long - short)
    assert 0.06 * extra.coarse.steps + 0.04 * extra.boundaries.steps == pytest.approx(600, abs=1)
    assert budget.count_steps_within(300, timing, plan(cases=4)) < short
