"""Running a function in another Python process, which sends objects back as it works.

Unlike `multiprocessing`, this does not import the caller's main script again.
"""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

Send = Callable[[Any], None]

_BOOT = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "import blr_keras.processes as p; p.serve()"
)


class Worker:
    """Calls `function(send, *arguments)` in a new process, which ends if this one dies.

    Args:
        function: One that its module defines at the top level.
        *arguments: Anything that can be pickled.
        log: The file for all that the process prints.
        environment: Variables to set for it.
    """

    def __init__(
        self,
        function: Callable[..., None],
        *arguments: Any,
        log: Path,
        environment: Mapping[str, str] | None = None,
    ) -> None:
        self.log = log
        with log.open("wb") as printed:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _BOOT],
                env={**os.environ, "PYTHONUTF8": "1", **(environment or {})},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=printed,
            )
        assert self._process.stdin
        package = Path(__file__).absolute().parents[1]  # A checkout need not be installed.
        with contextlib.suppress(OSError):  # If it has died already, its status tells.
            pickle.dump([*map(os.path.abspath, sys.path), str(package)], self._process.stdin)
            pickle.dump((function, arguments), self._process.stdin)
            self._process.stdin.flush()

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


def serve() -> None:
    """The worker's side: reads the call from standard input, and sends on standard output."""
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must not get into the pipe.
    function, arguments = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_exit_with_parent, daemon=True).start()

    def send(message: Any) -> None:
        pipe.write(pickle.dumps(message))
        pipe.flush()

    function(send, *arguments)


def _exit_with_parent() -> None:
    """Every system closes a dead process's pipes, whereas Windows keeps `os.getppid` as it was."""
    os.read(0, 1)
    os._exit(1)
