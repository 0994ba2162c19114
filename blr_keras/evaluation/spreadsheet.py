"""CSV files that a spreadsheet shows as they are meant: plain numbers, and names as text."""

import csv
import functools
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from blr_keras.files import PathLike, atomic

# What a spreadsheet would run as a formula, or turn into a number or a date.
_NOT_TEXT = re.compile(
    r"\s*[=+\-@].*|[\t\r].*|[\d\s.,:/%$e+-]*\d[\d\s.,:/%e+-]*|true|false"
    r"|(\d+[- ]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}[- ]?\d+",
    re.IGNORECASE | re.DOTALL,
)
_DIGITS = 7  # Files state their spacing in float32.


def write(path: PathLike, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Writes the rows as CSV, with a byte order mark so that Excel reads it as UTF-8."""
    with (
        atomic(path) as partial,
        partial.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        file.write("\N{BYTE ORDER MARK}")
        table = csv.writer(file)
        table.writerow(header)
        table.writerows(rows)


def as_text(name: str) -> str:
    """Puts an apostrophe before a name that a spreadsheet would not leave as it is."""
    return f"'{name}" if _NOT_TEXT.fullmatch(name) else name


def as_number(value: float) -> str:
    """Returns seven digits of a number, or all before its point, without exponent. NaN is ""."""
    if math.isnan(value):
        return ""
    if abs(value) >= 10 ** (_DIGITS - 1):
        return f"{value:.0f}"
    text = f"{value + 0.0:.{_DIGITS}g}"  # The sum has no negative zero.
    return np.format_float_positional(float(text), trim="-") if "e" in text else text


def to_cells(column: np.ndarray) -> list[str]:
    """Returns a column of numbers, names or both as text. True and False become 1 and 0."""
    if column.dtype.kind in "OU":
        to_cell = functools.cache(lambda x: as_text(x) if isinstance(x, str) else str(x))
        return list(map(to_cell, column.tolist()))
    distinct, places = np.unique(column, return_inverse=True)
    to_text = str if column.dtype.kind in "iu" else as_number  # A float would round a long id.
    return np.array(list(map(to_text, distinct.tolist())), object)[places].tolist()


def raise_unit(unit: str, power: int) -> str:
    """Returns the unit of a length, an area or a volume, such as "mm³". No unit stays none."""
    return unit and unit + ("", "²", "³")[power - 1]
