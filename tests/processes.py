"""Running Python in a fresh process, with the checkout on its path."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).absolute().parents[1]


def start(*arguments, env=None, **options):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": str(ROOT), **(env or {})},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def finish(process, status=0):
    try:
        output, errors = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == status, errors[-3000:]
    return output, errors


def python(*arguments, status=0, **options):
    return finish(start(*arguments, **options), status)
