"""Finds real data, which the repository does not hold."""

import os
from pathlib import Path

import pytest


def real_data(relative: str) -> Path:
    """Returns a path under $BLR_KERAS_DATA, or skips the test."""
    root = os.environ.get("BLR_KERAS_DATA")
    if not root:
        pytest.skip("set BLR_KERAS_DATA to a folder of real data")
    path = Path(root, relative)
    if not path.exists():
        pytest.skip(f"BLR_KERAS_DATA holds no {relative}")
    return path
