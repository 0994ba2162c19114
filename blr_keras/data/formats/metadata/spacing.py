"""A voxel size that the user states, in place of whatever the file says."""

import dataclasses
import math
import re
from collections.abc import Sequence

from absl import logging

from blr_keras.data import units
from blr_keras.data.formats.source import Source
from blr_keras.data.geometry import valid_spacing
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
        source: The source to change. It keeps its earlier geometry as `file_geometry`.
        sizes: A size for each axis, or a pixel's height and width. None keeps the file's.
        unit: The unit of those sizes. None keeps the file's.
    """
    if sizes is None and unit is None:
        return
    old = source.geometry
    before, unit = old.spacing or old.pixel_size, old.unit if unit is None else _parse_unit(unit)
    if sizes is not None:
        stated = parse(sizes)
        if len(stated) == 2 and (old.affine is not None or old.axes[0] in ("x", "inline")):
            raise InputError(
                f"{source.path} is a volume, so --spacing takes three numbers: for its axes "
                f"{', '.join(old.axes)}, in that order."
            )
        new = old.with_sizes(stated, unit)
        if len(stated) == 2 and source.full_depth > 1 and source.times == 1:
            new = dataclasses.replace(new, axes=("t", *new.axes[1:]))
    elif before and unit:
        new = old.with_unit(unit)
    else:
        raise InputError(f"{source.path} states no spacing for --unit. Give --spacing too.")
    pairs = [pair for pair in zip(old.sizes(unit), new.sizes(), strict=True) if all(pair)]
    if before and old.unit and not all(math.isclose(*pair, rel_tol=1e-3) for pair in pairs):  # type: ignore[arg-type]
        logging.warning(
            "%s states a spacing of %s %s. --spacing and --unit take its place.",
            *(source.path, " x ".join(f"{size:.4g}" for size in before), old.unit),
        )
    source.file_geometry, source.geometry = old, new.with_kind(source.shape[0])


def _parse_unit(unit: str) -> str:
    if (known := units.normalise(unit)) is None:
        raise InputError(f"--unit takes one of {', '.join(units.KNOWN)} (or um), not {unit!r}.")
    return known
