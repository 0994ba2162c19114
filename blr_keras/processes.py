"""Running a function in another Python process, which exchanges objects with this one.

The libraries fail cases that `tests/test_processes.py` holds. Neither loky nor `multiprocessing`
can start a process within a Dask worker, which is a daemon, and loky imports any `random.py` in the
current folder. `multiprocessing` also imports the caller's main script again.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

Send = Callable[[Any], None]

# The pipe is not read through `sys.stdin`, whose lock Python needs in order to exit.
_BOOT = (
    "import os, pickle, sys; pipe = open(os.dup(0), 'rb'); sys.path[:] = pickle.load(pipe); "
    "import blr_keras.processes as p; p.serve(pipe)"
)
_inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()  # In a worker, what its parent has sent.


class Worker:
    """Calls `function(send, *arguments)` in a new process, which ends if this one dies.

    Args:
        function: A function at the top level of its module.
        *arguments: Anything that can be pickled.
        log: The file for all that the process prints.
        environment: Variables to set for the process.
    """

    def __init__(
        self,
        function: Callable[..., None],
        *arguments: Any,
        log: Path,
        environment: Mapping[str, str] | None = None,
    ) -> None:
        self.log, self._sending = log, threading.Lock()
        with log.open("wb") as printed:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _BOOT],
                env={**os.environ, "PYTHONUTF8": "1", **(environment or {})},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=printed,
            )
        package = Path(__file__).absolute().parents[1]  # A checkout need not be installed.
        self._write([*map(os.path.abspath, sys.path), str(package)])
        self._write((function, arguments))

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def send(self, message: Any) -> None:
        """Sends an object, which the function gets from `take`. Any thread may call this."""
        self._write(pickle.dumps(message))

    def receive(self) -> Iterator[Any]:
        """Yields what the function sends, until the process ends or is closed."""
        assert self._process.stdout
        with self._process.stdout as pipe, contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                yield pickle.load(pipe)
        self._process.wait()

    def close(self) -> None:
        """Ends the process if it still runs. Any thread may call this."""
        self._process.kill()
        self._process.wait()
        with contextlib.suppress(OSError):
            assert self._process.stdin
            self._process.stdin.close()

    def describe_failure(self) -> str | None:
        """Says how the process ended, such as "failed: ...", or returns None if all went well."""
        status = self._process.wait()
        if status < 0:
            is_kill = -status == signal.SIGKILL
            return "was killed, perhaps for lack of memory" if is_kill else f"got signal {-status}"
        last_line = (self.log.read_text("utf-8", "replace").splitlines() or [""])[-1]
        return f"failed: {last_line}" if status else None

    def _write(self, value: Any) -> None:
        assert self._process.stdin
        content = pickle.dumps(value)
        # If the process has died or been closed already, its status tells.
        with self._sending, contextlib.suppress(OSError, ValueError):
            self._process.stdin.write(content)
            self._process.stdin.flush()


def take(wait: bool = True) -> Any:
    """In a worker, returns the next object from `Worker.send`, or without `wait` perhaps None."""
    return pickle.loads(_inbox.get()) if wait or not _inbox.empty() else None


def serve(from_parent: BinaryIO) -> None:
    """The worker's side: reads the call from its parent, and sends on standard output."""
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must not get into the pipe.
    function, arguments = pickle.load(from_parent)
    threading.Thread(target=_listen, args=[from_parent], daemon=True).start()

    def send(message: Any) -> None:
        pipe.write(pickle.dumps(message))
        pipe.flush()

    function(send, *arguments)


def _listen(from_parent: BinaryIO) -> None:
    """Fills the inbox, and exits when the parent has gone.

    Every system closes a dead process's pipes, whereas Windows keeps `os.getppid` as it was.
    """
    try:
        while True:
            _inbox.put(pickle.load(from_parent))
    finally:
        os._exit(1)
