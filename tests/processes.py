"""Running Python in a fresh process, with the checkout on its path."""

import contextlib
import json
import os
import socket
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


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def cluster(count):
    """The environments of so many TensorFlow workers on loopback."""
    workers = {"worker": [f"127.0.0.1:{free_port()}" for _ in range(count)]}
    tasks = ({"cluster": workers, "task": {"type": "worker", "index": i}} for i in range(count))
    return [{"TF_CONFIG": json.dumps(task)} for task in tasks]


@contextlib.contextmanager
def running(envs, *arguments):
    """Starts the same command in each environment, and ends whatever is left of them."""
    started = [start(*arguments, env=env) for env in envs]
    try:
        yield started
    finally:
        for process in started:
            process.kill()
