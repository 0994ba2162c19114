import functools
import time

import pytest

from scripts.experiments.metering.turns import in_turns


def moments(count):
    found = []
    for _ in range(count):
        time.sleep(0.005)
        found.append(time.monotonic())
    return found


def test_runs_are_charged_only_for_their_own_turns():
    started = time.monotonic()
    (first, one), (second, other) = in_turns([functools.partial(moments, 100)] * 2, [0.1, 0.1])
    assert len(first) == len(second) == 100
    assert one + other < time.monotonic() - started
    assert min(one, other) > 0.25  # Half of what they sleep, since a sleep runs on while stopped.


def test_a_failure_ends_every_run():
    with pytest.raises(ValueError, match="invalid literal"):
        in_turns([functools.partial(int, "x"), functools.partial(time.sleep, 3600)], [0.1, 0.1])
