"""The errors that the commands show as one message, without a traceback."""

import contextlib
import importlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType


class InputError(ValueError):
    """A file or setting cannot be used. The message gives the cause and the way out."""


class TrainingError(RuntimeError):
    """Training cannot go on. The message gives the cause and the way out."""


def optional_import(module: str, purpose: str, package: str | None = None) -> ModuleType:
    """Imports an optional library, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, which cannot be imported ({error}). "
            f"Install it with: pip install {package or module}"
        ) from error


def import_format(module: str, path: Path) -> ModuleType:
    """Imports a library of the extra `formats` in order to read `path`."""
    return optional_import(module, f"Reading {path}", "'blr-keras[formats]'")


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns whatever a format's library raises on a bad file into an error that names it."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"{path} may not be read. Check its permissions.") from error
    except Exception as error:  # The libraries share no narrower base class.
        raise damaged(path, str(error) or type(error).__name__) from error


def damaged(path: Path, cause: str) -> InputError:
    """Returns the error for a file that cannot be decoded."""
    return InputError(
        f"{path} cannot be read ({cause}). If it is truncated or damaged, copy or export it again."
    )
