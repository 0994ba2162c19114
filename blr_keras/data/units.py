"""Units of length: one spelling for each, and conversion between them."""

import unicodedata
from collections.abc import Iterable

import numpy as np

# By canonical spelling: the length in metres as (factor, power of ten), and other spellings.
_UNITS = {
    "km": ((1, 3), ("kilometer", "kilometre")),
    "m": ((1, 0), ("meter", "metre")),
    "dm": ((1, -1), ("decimeter", "decimetre")),
    "cm": ((1, -2), ("centimeter", "centimetre")),
    "mm": ((1, -3), ("millimeter", "millimetre")),
    # ImageJ writes the micro sign and the Å as escapes.
    "µm": ((1, -6), ("um", "micron", "micrometer", "micrometre", "\\u00b5m", "\\u03bcm")),
    "nm": ((1, -9), ("nanometer", "nanometre")),
    "Å": ((1, -10), ("a", "angstrom", "ångström", "\\u00c5", "\\u212b")),
    "pm": ((1, -12), ("picometer", "picometre")),
    "inch": ((254, -4), ("in", "inches")),
    "ft": ((3048, -4), ("foot", "feet")),
}
KNOWN = tuple(_UNITS)
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "s": 1, "sec": 1, "min": 60, "h": 3600, "hr": 3600}


def _fold(text: str) -> str:
    """Removes differences of case, and those between look-alikes such as micro and mu."""
    return unicodedata.normalize("NFKC", text).strip().casefold()


_CANONICAL = {
    _fold(spelling): unit for unit, (_, others) in _UNITS.items() for spelling in (unit, *others)
}


def normalise(unit: str | None) -> str | None:
    """Returns the canonical spelling of a unit, such as "µm" for "microns".

    Any other text gives None, so that what a header holds in that field never reaches a result.
    """
    folded = _fold(str(unit))
    singular = folded.removesuffix("s") if len(folded) > 3 else folded  # "ms" is not "m".
    return _CANONICAL.get(folded) or _CANONICAL.get(singular)


def in_seconds(duration: float | str | None, unit: str) -> float | None:
    """Converts a duration as ImageJ or OME states it. None if it or its unit is unknown."""
    return float(duration or 0) * _SECONDS.get(_fold(str(unit)), 0) or None


def in_ascii(unit: str) -> str:
    """Returns a spelling for the formats whose headers are ASCII."""
    return {"µm": "um", "Å": "angstrom"}.get(normalise(unit) or "", unit)


def in_full(unit: str) -> str:
    """Returns the word for a unit, as OME-Zarr has it: "micrometer" for "µm"."""
    return next(
        (word for word in _UNITS[unit][1] if word.endswith(("meter", "angstrom", "foot"))), unit
    )


def are_convertible(unit: str | None, to: str | None) -> bool:
    """Whether lengths in these units can be compared: both are known, or neither is."""
    return (normalise(unit) is None) == (normalise(to) is None)


def convert(sizes: Iterable[float], unit: str | None, to: str | None) -> tuple[float, ...]:
    """Converts lengths from `unit` to `to`. They stay as they are if either is None or unknown."""
    old, new = (_UNITS.get(normalise(each) or "") for each in (unit, to))
    if old is None or new is None or old is new:
        return tuple(map(float, sizes))
    (old_factor, old_power), (new_factor, new_power) = old[0], new[0]
    # Whole powers of ten are exact as floats, so 500 µm is exactly 0.5 mm.
    numerator = old_factor * 10 ** max(0, old_power - new_power)
    denominator = new_factor * 10 ** max(0, new_power - old_power)
    return tuple(float(size) * numerator / denominator for size in sizes)


def convert_affine(affine: np.ndarray, unit: str | None, to: str | None) -> np.ndarray:
    """Converts a 4x4 matrix that gives positions in `unit` into one that gives them in `to`."""
    return np.diag([*convert([1, 1, 1], unit, to), 1]) @ affine
