"""A voxel size that the user states, in place of whatever the file says."""

import copy
import re
from collections.abc import Sequence

import numpy as np
from absl import logging

from blr_keras.data import units
from blr_keras.data.formats.source import Source, valid_spacing
from blr_keras.errors import InputError

_SIZES_HINT = "two or three positive numbers, such as 0.05,0.0046,0.0046"


def parse(sizes: str | Sequence[float]) -> tuple[float, ...]:
    """Reads (2, 0.5, 0.5), "2,0.5,0.5", "2 x 0.5 x 0.5" or, with decimal commas, "2;0,5;0,5"."""
    parts: Sequence[str | float] = sizes
    if isinstance(sizes, str):
        text = sizes.strip().strip("()[]").lower()
        if re.search(r"[;x×]", text):  # noqa: RUF001
            parts = re.split(r"[;x×]", text.replace(",", "."))  # noqa: RUF001
        else:
            parts = re.split(r"\s*,\s*|\s+", text)
    try:
        parsed = valid_spacing(parts, 2) or valid_spacing(parts, 3)
    except (ValueError, TypeError):
        parsed = None
    if parsed is None:
        raise InputError(f"--spacing takes {_SIZES_HINT}, not {sizes!r}. The unit goes in --unit.")
    return parsed


def restate(source: Source, sizes: str | Sequence[float] | None, unit: str | None) -> None:
    """Gives a source another voxel size or unit. Its origin and its directions stay.

    Args:
        source: It is changed, and keeps what it was as `as_in_file`.
        sizes: One for each axis, or the height and width of a film's pixels. None keeps the file's.
        unit: Their unit. None keeps the file's.
    """
    if sizes is None and unit is None:
        return
    before = source.spacing or source.pixel_size
    if sizes is None and before is None:
        raise InputError(f"{source.path} states no spacing for --unit. Give --spacing too.")
    stated = parse(sizes) if sizes is not None else before or ()
    new_unit = source.unit if unit is None else _parse_unit(unit)
    if len(stated) == 2 and (source.stated_affine is not None or source.axes[0] in ("x", "inline")):
        raise InputError(
            f"{source.path} is a volume, so --spacing takes three numbers: for its axes "
            f"{', '.join(source.axes)}, in that order."
        )
    if before and source.unit and not _agree(before, source.unit, stated, new_unit):
        logging.warning(
            "%s states a spacing of %s %s. --spacing and --unit take its place.",
            *(source.path, " x ".join(f"{size:.4g}" for size in before), source.unit),
        )
    source.as_in_file = copy.copy(source)
    source.set_spacing(stated, new_unit)
    if sizes is not None and len(stated) == 2 and source.full_depth > 1 and source.times == 1:
        source.axes = ("t", *source.axes[1:])
    if source.stated_affine is not None:
        lengths = np.linalg.norm(source.stated_affine[:3, :3], axis=0)
        factors = np.divide(stated, before if before and lengths.all() else 1)
        source.stated_affine = source.stated_affine @ np.diag([*factors, 1])
        source.other_affines = ()
        if source.affine is not None:
            source.affine = units.convert_affine(source.stated_affine, new_unit, "mm")


def _parse_unit(unit: str) -> str:
    known = units.normalise(unit)
    if known is None or known not in units.KNOWN:
        raise InputError(f"--unit takes one of {', '.join(units.KNOWN)} (or um), not {unit!r}.")
    return known


def _agree(old: Sequence[float], old_unit: str, new: Sequence[float], new_unit: str | None) -> bool:
    """Compares the sizes that both have: a film's are the last two of a volume's."""
    count = min(len(old), len(new))
    converted = units.convert(old, old_unit, new_unit)
    return bool(np.allclose(converted[-count:], new[-count:], rtol=1e-3, atol=0))
