"""Units of length, and that every reader reports them alike."""

import pytest

from blr_keras.data import units


@pytest.mark.parametrize(
    ("spelling", "canonical"),
    [
        *(("microns", "µm"), ("um", "µm"), ("\u03bcm", "µm"), ("\\u00B5m", "µm")),
        *(("Millimeters", "mm"), ("meter", "m"), ("\u212b", "Å"), ("angstrom", "Å")),
        *(("pixel", None), ("", None), (None, None), ("ms", "ms"), ("cubit", "cubit")),
    ],
)
def test_a_unit_has_one_spelling(spelling, canonical):
    assert units.normalise(spelling) == canonical


def test_lengths_are_converted():
    assert units.convert([500, 2000], "micron", "mm") == (0.5, 2.0)
    assert units.convert([0.002], "m", "mm") == (2.0,)
    assert units.convert([1], "inch", "mm") == (25.4,)


@pytest.mark.parametrize(("unit", "to"), [(None, "mm"), ("mm", None), ("cubit", "mm")])
def test_lengths_stay_as_they_are_without_two_known_units(unit, to):
    assert units.convert([3, 4], unit, to) == (3.0, 4.0)
