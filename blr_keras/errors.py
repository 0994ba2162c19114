"""The errors that the commands show as one message, without a traceback."""

import contextlib
import importlib.metadata
import importlib.util
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType


class InputError(ValueError):
    """A file or setting cannot be used. The message gives the cause and the way out."""


class TrainingError(RuntimeError):
    """Training cannot go on. The message gives the cause and the way out."""


def install_command(*packages: str, extra: str | None = None) -> str:
    """Returns the command that installs packages, or one of our extras, into the running Python.

    It names an extra's libraries one by one. `blr-keras[extra]` could fetch another project, since
    this one is not on PyPI, and `.[extra]` needs a clone.
    """
    if importlib.util.find_spec("pip"):
        words = [sys.executable, "-m", "pip", "install"]
    else:  # uv makes environments without pip.
        words = ["uv", "pip", "install", "--python", sys.executable]
    words += [*packages, *(_requirements(extra) if extra else [])]
    # Only double quotes work in both a POSIX shell and Windows's cmd.
    return " ".join(word if re.fullmatch(r"[\w./:\\-]+", word) else f'"{word}"' for word in words)


def _requirements(extra: str) -> list[str]:
    """Returns an extra's libraries with their ranges, from a clone or the installed metadata."""
    path = Path(__file__).resolve().parents[1] / f"requirements-{extra}.txt"
    if path.is_file():
        lines = path.read_text("utf-8").splitlines()
    else:
        try:
            declared = importlib.metadata.requires("blr-keras") or []
        except importlib.metadata.PackageNotFoundError:  # The package's folder was copied by hand.
            return [f"YOUR_CLONE[{extra}]"]
        lines = [line for line in declared if f'extra == "{extra}"' in line]
    return [line.partition(";")[0].strip() for line in lines if line and not line.startswith("#")]


def optional_import(
    module: str, purpose: str, *packages: str, extra: str | None = None
) -> ModuleType:
    """Imports an optional library, or says how to install it.

    Args:
        module: The name to import.
        purpose: What needs it, as the subject of a sentence.
        *packages: What to install, if that has another name than the module.
        extra: Or the extra that holds it, such as "formats".
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        command = install_command(*(packages if packages or extra else [module]), extra=extra)
        raise InputError(
            f"{purpose} needs {module}, which cannot be imported ({error}). "
            f"Install it with: {command}"
        ) from error


def import_format(module: str, path: Path) -> ModuleType:
    """Imports a library of the extra `formats` in order to read `path`."""
    return optional_import(module, f"Reading {path}", extra="formats")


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
