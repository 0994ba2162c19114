"""The entry point of Bazel's test targets."""

import os
import sys

import pytest

if __name__ == "__main__":
    # napari writes a cache into the home folder, which Bazel's sandbox makes read-only.
    os.environ["HOME"] = os.environ["TEST_TMPDIR"]
    sys.exit(pytest.main(["-p", "no:cacheprovider", *sys.argv[1:]]))
