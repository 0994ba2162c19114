import json

import pytest


@pytest.fixture
def tiny_recipes():
    """These tests are about the real networks."""


def plan(command, *flags):
    return json.loads(command("plan", "--json", *flags).out)


def test_the_plan_reproduces_table_2(command):
    four, eight = (plan(command, "--shape=72x240x424x3", f"--rank={rank}") for rank in (4, 8))
    kernels = [four["reversible"], eight["reversible"], eight["full_rank"]]
    assert [round(row["kernels_mb"], 1) for row in kernels] == [6.8, 13.6, 4206.3]
    assert round(eight["reversible"]["states_mb"], 1) == 527.5


@pytest.mark.parametrize("gigabytes", [0.3, 1, 1.7])
def test_what_is_said_to_fit_fits_and_a_higher_rank_does_not(command, gigabytes):
    fits = plan(command, "--shape=72x240x424x3", f"--memory={gigabytes}GB")["fits"]
    shape = f"--shape={'x'.join(map(str, fits['shape']))}"
    peaks = [
        plan(command, shape, f"--rank={fits['rank'] + more}")["reversible"]["total_mb"]
        for more in (0, 1)
    ]
    assert peaks[0] <= 1000 * gigabytes
    assert peaks[1] > 1000 * gigabytes or fits["rank"] == 48
