"""Memory is measured in fresh processes: a correct gradient says nothing about it."""

import sys

import numpy as np
import pytest

from scripts.benchmarking.case import Case
from scripts.benchmarking.worker import measure
from tests import processes

LIMIT = 11


@pytest.mark.skipif(sys.platform != "linux", reason="the meter reads /proc")
def test_the_peak_through_fit_is_a_few_states_at_any_depth_unless_they_are_stored():
    shallow, deep = (Case((32, 96, 128), 4, repeats, coarsenings=1) for repeats in (1, 2))
    ours, deeper = measure("reversible", shallow), measure("reversible", deep)
    stored = measure("stored", shallow)
    assert 4 < ours.peak_states <= LIMIT < stored.peak_states
    assert deeper.peak_states <= ours.peak_states + 2
    np.testing.assert_allclose(ours.gradient, stored.gradient, atol=1e-3 * max(stored.gradient))


def test_xla_assigns_no_more_memory_to_a_deeper_stack():
    networks = ["reversible:1", "reversible:2", "stored:1"]
    output, _ = processes.python("-m", "scripts.benchmarking.xla", "32x64x64", 1, *networks)
    shallow, deep, stored = (float(line.split()[-2]) for line in output.splitlines())
    assert deep <= shallow + 1 and deep < stored / 2
