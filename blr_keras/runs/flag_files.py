"""Reading and writing `--flagfile`s.

absl's own reader takes the locale's encoding, and cannot hold a path with a line break.
"""

import json
import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags

from blr_keras import files
from blr_keras.errors import InputError
from blr_keras.saved.flags import upgrade

if TYPE_CHECKING:
    from blr_keras.pipeline.clean_up import CleanUp

_FLAG = re.compile(r"--?(?P<name>\w+)(=(?P<value>.*))?")
# How `to_text` spells a value that a line cannot hold as it is.
_JSON = re.compile(r'json:("(?:[^"\\\x00-\x1f]|\\["\\/bfnrt]|\\u[0-9a-f]{4})*")')
# Taken as they stand, such values would name another file than was meant.
_MISTYPED = re.compile(r"""\s.*|.* \\|.*\s#\s.*[^"']|[\u201c\u2018].*[\u201d\u2019]""")


def expand(arguments: Sequence[str], values: flags.FlagValues) -> list[str]:
    """Returns the arguments with each `--flagfile` replaced by the flags in it.

    The command line wins over a file, also for a flag that may be repeated.
    """
    typed = {match["name"] for each in arguments if (match := _FLAG.fullmatch(each))}
    overridden = {name for name in typed & set(values) if isinstance(values[name], flags.MultiFlag)}

    def walk(remaining: Iterator[str], open_files: tuple[Path, ...]) -> Iterator[str]:
        for argument in remaining:
            name, equals, value = argument.partition("=")
            if name in ("--flagfile", "-flagfile"):
                path = Path(value if equals else next(remaining, "")).expanduser()
                if path.resolve() in open_files:
                    raise InputError(f"The flag file {path} includes itself. Remove that line.")
                lines = upgrade(list(_read(path)), set(values))
                yield from walk(iter(lines), (*open_files, path.resolve()))
            elif not (open_files and name.lstrip("-") in overridden):
                yield argument

    return list(walk(iter(arguments), ()))


def spell_clean_up(clean_up: "CleanUp") -> list[tuple[str, str]]:
    """Returns the clean-up's flags for a `train.flags`."""
    size = "auto" if clean_up.min_size is None else str(clean_up.min_size)
    switches = {"keep_largest": clean_up.keep_largest, "fill_holes": clean_up.fill_holes}
    return [("min_size", size)] + [(x, "True") for x, on in switches.items() if on]


def to_text(settings: Iterable[tuple[str, str]]) -> str:
    """Returns the flag file for `(name, value)` pairs."""

    def spelled(value: str) -> str:
        plain = value.isprintable() and _unquoted(value) == value == value.strip()
        return value if plain and not _MISTYPED.fullmatch(value) else f"json:{json.dumps(value)}"

    return "".join(f"--{name}={spelled(value)}\n" for name, value in settings)


def read_settings(path: Path) -> list[tuple[str, str]]:
    """Returns the `(name, value)` pairs of a flag file, as `to_text` takes them."""
    return [flag.removeprefix("--").partition("=")[::2] for flag in _read(path)]


def _read(path: Path) -> Iterator[str]:
    """Yields a file's flags, as they would be typed."""
    for number, line in enumerate(map(str.strip, files.read_text(path).split("\n")), start=1):
        if not line or line.startswith(("#", "//")):
            continue
        match = _FLAG.fullmatch(line)
        if not match or _MISTYPED.fullmatch(match["value"] or ""):
            raise InputError(
                f"Line {number} of {path} is not a flag: {line[:60]!r}. Write --name=value, one a "
                "line, with no space around the =, no curly quotes, and no \\ or comment after it."
            )
        name, value = match["name"], match["value"]
        if value and sys.getfilesystemencoding() == "ascii":
            value = os.fsdecode(value.encode())  # As the same text would arrive in argv.
        yield f"--{name}" if value is None else f"--{name}={_unquoted(value)}"


def _unquoted(value: str) -> str:
    if match := _JSON.fullmatch(value):
        return json.loads(match[1])
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] in "\"'" else value
