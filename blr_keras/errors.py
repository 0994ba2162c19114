"""The errors that the commands show as one message, without a traceback."""

import importlib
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
