"""Writing files and folders so that they appear whole or not at all."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]

_SCRATCH_PREFIX = ".partial-"


@contextlib.contextmanager
def atomic(target: PathLike) -> Iterator[Path]:
    """Yields a scratch path with `target`'s name, and renames it to `target` on success.

    The caller makes a file or a folder there. An existing `target` is replaced, so the caller
    decides beforehand whether that is allowed.
    """
    target = Path(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=_SCRATCH_PREFIX, dir=target.parent))
    try:
        draft = scratch / target.name
        yield draft
        if draft.is_file():
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        elif target.is_dir():  # A rename cannot replace a folder that holds files.
            target.rename(scratch / f"{target.name}.old")
        draft.replace(target)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def write_text(target: PathLike, text: str) -> None:
    """Writes UTF-8 text atomically."""
    with atomic(target) as draft:
        draft.write_text(text, encoding="utf-8")


def remove_drafts(folder: Path) -> None:
    """Removes what `atomic` left in `folder` when its process was killed."""
    for scratch in folder.glob(f"{_SCRATCH_PREFIX}*"):
        shutil.rmtree(scratch, ignore_errors=True)
