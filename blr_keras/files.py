"""Reading text, and writing files and folders so that they appear whole or not at all."""

import contextlib
import glob
import json
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from blr_keras.errors import InputError

PathLike = str | os.PathLike[str]

CLUTTER = {".DS_Store", "Thumbs.db", "desktop.ini"}  # What file managers leave in any folder.
_SCRATCH_PREFIX = ".partial-"
_NAME_LETTERS = 48  # Of a target's name, in that of its scratch folder.


@contextlib.contextmanager
def atomic(target: PathLike) -> Iterator[Path]:
    """Yields a scratch path with `target`'s name, and renames it to `target` on success.

    The caller makes a file or a folder there. An existing `target` is replaced, so the caller
    decides beforehand whether that is allowed.
    """
    target = Path(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = _make_scratch(target)
    try:
        partial = scratch / target.name
        yield partial
        if partial.is_file():
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        elif target.is_dir():  # A rename cannot replace a folder that holds files.
            target.rename(scratch / f"{target.name}.old")
        partial.replace(target)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def read_text(path: PathLike) -> str:
    """Returns the text of a UTF-8 file, without any byte order mark and with "\\n" as line end.

    Raises:
        InputError: If the file cannot be opened, or is in another encoding.
    """
    try:
        text = Path(path).read_text("utf-8-sig")
    except UnicodeDecodeError:
        text = None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check the path.") from error
    if text is None or "\0" in text:  # UTF-16 without a byte order mark decodes, with NULs.
        raise InputError(
            f"{path} is not UTF-8 text: its encoding may be UTF-16 or Windows-1252. Save it again "
            "as UTF-8 (in Notepad: Save as, Encoding; in PowerShell: Set-Content -Encoding utf8)."
        )
    return text


def read_json(path: PathLike) -> Any:
    """Returns what a JSON file holds, or raises an `InputError` that says where it is faulty."""
    text = read_text(path)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid JSON ({error}). Correct it, or export it again."
        ) from error


def write_text(target: PathLike, text: str) -> None:
    """Writes UTF-8 text atomically."""
    with atomic(target) as partial:
        partial.write_text(text, encoding="utf-8")


def remove(target: Path) -> None:
    """Removes a file or a folder in one step, so that a kill never leaves a part of it."""
    scratch = _make_scratch(target)
    try:
        target.rename(scratch / target.name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def remove_drafts(target: Path) -> None:
    """Removes what a killed process left of its attempts to write `target`."""
    for scratch in target.parent.glob(glob.escape(_name_scratch(target)) + "[0-9a-f]" * 8):
        shutil.rmtree(scratch, ignore_errors=True)


def _make_scratch(target: Path) -> Path:
    # Not `mkdtemp`: on Windows, what is made in its folder stays readable by its owner alone.
    scratch = target.with_name(_name_scratch(target) + secrets.token_hex(4))
    scratch.mkdir()
    return scratch


def _name_scratch(target: Path) -> str:
    return f"{_SCRATCH_PREFIX}{target.name[-_NAME_LETTERS:]}-"
