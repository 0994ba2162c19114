"""Reads the fields of JSON files, and turns malformed ones into one clear error."""

import contextlib
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from blr_keras.errors import InputError

_MAX_NAME, _MAX_CAUSE = 255, 200  # In characters.
# What using a value of the wrong type, shape or size raises.
_FIELD_ERRORS = (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError)


@contextlib.contextmanager
def interpreting(path: Path, tool: str) -> Iterator[None]:
    """Turns a missing or malformed field into an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except _FIELD_ERRORS as error:
        cause = f"the field {error} is missing" if isinstance(error, KeyError) else str(error)
        cause = cause if len(cause) <= _MAX_CAUSE else f"{cause[:_MAX_CAUSE]}..."
        raise InputError(f"{path} is not as {tool} has it ({cause}). Export it again.") from error


def stem_of(file_name: str) -> str:
    """Returns a picture's name without its folders, on any system, and without its extension."""
    stem = Path(file_name.replace("\\", "/")).stem
    if len(stem) > _MAX_NAME:
        raise ValueError(f"a picture's name has {len(stem)} characters")
    return stem


def class_name(value: Any) -> str:
    """Returns a name in one spelling of its accents, and without what UTF-8 cannot encode."""
    text = "" if value is None else str(value)
    return unicodedata.normalize("NFC", text.encode(errors="replace").decode()).strip()


def whole_number(value: Any) -> int:
    """Takes 3, 3.0 and "3", as exporters write them."""
    number = float(value)
    if isinstance(value, bool) or not number.is_integer():
        raise ValueError(f"{value!r} is not a whole number")
    return value if isinstance(value, int) else int(number)
