import math

import pytest

from blr_keras.errors import InputError
from blr_keras.models.plan import Plan
from blr_keras.training import sizing
from blr_keras.training.recipe import RECIPES
from blr_keras.training.settings import Settings

DESIGN = RECIPES["default"].architecture(2, 3, (16, 16), (1, 1, 1))
BEAR = (82, 480, 854)


def choose(shape=BEAR, memory=10e9, rate=40e9, thinnest=0, **settings):
    problem = sizing.Problem(shape[0], shape[1:], lambda _: DESIGN, lambda size: size[0] > thinnest)
    return sizing.choose(Settings(**settings), problem, sizing.Device(memory, rate))


def test_a_faster_device_gets_a_larger_size_within_its_memory():
    assert (choose().size, choose().window) == ((64, 112), 82)
    fast, cramped = choose(rate=1e13), choose(rate=1e13, memory=0.7e9)
    assert math.prod(fast.size) > math.prod(cramped.size) > 64 * 112
    assert Plan(DESIGN, (82, *cramped.size)).step_peak_bytes < 0.7e9


def test_a_small_input_is_never_enlarged():
    assert choose((35, 51, 35), rate=1e13).size == "native"


def test_an_input_too_long_for_the_time_or_the_memory_trains_on_windows():
    assert choose((5000, 480, 854)).window == 128
    window = choose(size="native", memory=3e9).window
    peaks = [Plan(DESIGN, (depth, 480, 854)).step_peak_bytes for depth in (window, window + 1)]
    assert peaks[0] <= 3e9 < peaks[1]


def test_thin_objects_get_a_larger_size_and_crops_that_cost_no_more():
    settled = choose((30, 512, 512), thinnest=150)
    assert (settled.size, settled.crop) == ((168, 168), choose((30, 512, 512)).size)


def test_slices_too_large_for_the_memory_are_cropped():
    settled = choose((40, 4000, 6000), size="native", memory=2e9)
    assert settled.size == "native" and settled.window >= 16
    assert 1e9 < Plan(DESIGN, (settled.window, *settled.crop)).step_peak_bytes <= 2e9


@pytest.mark.parametrize("settings", [{"memory": 2e7}, {"memory": 1e9, "crop": "480x854"}])
def test_what_cannot_fit_is_refused_with_the_flags_that_help(settings):
    with pytest.raises(InputError, match=r"voxels needs .* GB.*--size, --crop or --window"):
        choose(size="native", **settings)
