"""Handing work to a Dask cluster. Its scheduler does again whatever a lost worker had."""

import contextlib
import dataclasses
import functools
import getpass
import itertools
import logging
import pickle
import queue
import socket
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import filelock
import numpy as np
from absl import logging as absl_logging

import blr_keras
from blr_keras.errors import InputError, optional_import
from blr_keras.runs import runtime

if TYPE_CHECKING:
    from blr_keras.pipeline.coarse import Coarse
    from blr_keras.pipeline.windows import TileValues

T = TypeVar("T")

_CONNECT_SECONDS = 15
_POLL_SECONDS, _PAUSED_POLLS = 2.0, 5  # A worker that has just ended a task may yet free memory.
_TASKS_PER_WORKER = 2  # One runs while the next arrives.
_MORE_MEMORY = (
    "Start each worker with --memory-limit 0, since by default Dask gives it only one core's part "
    "of its machine's memory. If the machine itself has too little, lower --window."
)
_one_at_a_time = threading.Lock()  # On a worker: TensorFlow has threads of its own.


@dataclasses.dataclass(frozen=True)
class Scheduler:
    """A connection to a scheduler."""

    client: Any

    def map(
        self,
        function: Callable[..., Any],
        items: Iterable[tuple[T, tuple]],
        output_folders: Iterable[Path] = (),
    ) -> Iterator[tuple[T, Any]]:
        """Yields each key with the function's result, in any order. It takes few items ahead.

        Args:
            function: What the workers call.
            items: Pairs of a key and the function's arguments.
            output_folders: The folders that the function writes to. A worker that does not share
                them with this process stops the work.
        """
        keys: dict[Any, T] = {}
        ended, items = queue.SimpleQueue[Any](), iter(items)
        with contextlib.ExitStack() as stack:
            marks = [stack.enter_context(_marking(folder)) for folder in output_folders]
            while True:
                room = _TASKS_PER_WORKER * max(1, len(self.client.nthreads())) - len(keys)
                for key, arguments in itertools.islice(items, max(0, room)):
                    task = _make_task(marks, function, *arguments)
                    keys[future := self.client.submit(task, pure=False)] = key
                    future.add_done_callback(ended.put)
                if not keys:
                    return
                future = self._take_next(ended)
                yield keys.pop(future), self._get_result(future)

    def start_workers(self) -> None:
        """Has the workers import TensorFlow now, while this process prepares their first tiles."""
        import distributed

        task = _make_task((), lambda: None)
        for worker in self.client.nthreads():
            future = self.client.submit(task, pure=False, workers=worker, allow_other_workers=True)
            distributed.fire_and_forget(future)

    def predict_tiles(self, coarse: "Coarse", inputs: Iterable["TileValues"]) -> Iterator:
        """As `windows.Workers`. The workers need no file: they get the network and each tile."""
        network = coarse.network
        parts = dataclasses.asdict(network.architecture), network.get_weights()
        packed = pickle.dumps((*parts, coarse.augmentations, coarse.mirror))
        return self.map(_predict_tile, ((tile, (packed, tile, x)) for tile, x in inputs))

    def _take_next(self, ended: queue.SimpleQueue) -> Any:
        """Returns the next future to end, or stops if none ever would."""
        paused_polls, had_workers = 0, True
        while paused_polls < _PAUSED_POLLS:
            with contextlib.suppress(queue.Empty):
                return ended.get(timeout=_POLL_SECONDS)
            workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
            if had_workers and not workers:
                address = self.client.scheduler.address
                command = f"dask worker {address} --nthreads 1 --memory-limit 0"
                absl_logging.info("Waiting for a worker. Start one with: %s", command)
            is_busy = any(each["metrics"]["task_counts"].get("executing") for each in workers)
            is_stuck = not is_busy and any(each["status"] == "paused" for each in workers)
            paused_polls, had_workers = (paused_polls + 1) * is_stuck, bool(workers)
        raise InputError(f"Dask has paused a worker that is over its memory limit. {_MORE_MEMORY}")

    def _get_result(self, future: Any) -> Any:
        import distributed

        try:
            return future.result()
        except distributed.KilledWorker as error:
            raise InputError(
                "One task has ended every worker that took it, most likely for lack of memory. "
                + _MORE_MEMORY
            ) from error
        except ModuleNotFoundError as error:
            raise InputError(
                f"A worker cannot import {error.name}. Install blr_keras on every worker."
            ) from error


@contextlib.contextmanager
def connect(address: str) -> Iterator[Scheduler]:
    """Connects to a scheduler, and turns the loss of it into one message."""
    distributed = optional_import("distributed", "--scheduler", extra="dask")
    import dask

    for name in ("distributed", "distributed.client"):  # They would log tracebacks.
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, and give "
            "the address that it prints, such as tcp://HOST:8786."
        ) from error
    # A tile travels within its task, so that the scheduler can hand it to another worker.
    quiet = dask.config.set({"distributed.admin.large-graph-warning-threshold": "10GB"})
    with client, quiet:
        try:
            yield Scheduler(client)
        except Exception as error:
            is_cut_off = any(word in type(error).__name__ for word in ("Cancelled", "CommClosed"))
            if client.status == "running" and not is_cut_off:
                raise
            raise InputError(
                f"The scheduler at {address} is gone. Once it runs again, the same command does "
                "only what is missing."
            ) from error


@contextlib.contextmanager
def _marking(folder: Path) -> Iterator[Path]:
    """Yields a new, hidden file in a folder, which a worker sees only if it shares that folder."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(prefix=".shared-", dir=folder) as mark:
        yield Path(mark.name)


def _make_task(marks: Sequence[Path], function: Callable[..., Any], *arguments: Any) -> Callable:
    """Returns a call for a worker, which unpickles it only when its turn has come.

    Dask would do that on another thread, whose imports could deadlock with those of a running task.
    """
    import cloudpickle

    call = cloudpickle.dumps(functools.partial(function, *arguments))
    return functools.partial(_run, blr_keras.__version__, marks, call)


def _run(version: str, marks: Sequence[Path], call: bytes) -> Any:
    """Runs a task on a worker, if that has the command's `version` and sees its `marks`."""
    if version != blr_keras.__version__:
        raise InputError(
            f"A worker has blr_keras {blr_keras.__version__}, but this is {version}. Install the "
            "same everywhere."
        )
    if unseen := [mark.parent for mark in marks if not mark.exists()]:
        raise InputError(
            f"The worker on {socket.gethostname()} does not share {unseen[0]} with this machine, "
            "so its results would stay on its own disk. For --output and every other result, name "
            "a folder that all machines have mounted at the same path."
        )
    with _one_at_a_time:
        _start_worker()
        return pickle.loads(call)()


@functools.cache
def _start_worker() -> filelock.BaseFileLock:
    """Starts TensorFlow on this worker's own GPU, if any. The cache keeps the lock alive."""
    runtime.configure()
    number, lock = _claim_number()
    runtime.start_tensorflow(gpu_number=number)
    return lock


def _claim_number() -> tuple[int, filelock.BaseFileLock]:
    """Returns the lowest number that no other worker on this machine holds, and its lock."""
    for number in itertools.count():
        path = Path(tempfile.gettempdir(), f"blr-keras-{getpass.getuser()}-worker-{number}.lock")
        with contextlib.suppress(filelock.Timeout):
            (lock := filelock.FileLock(path, thread_local=False)).acquire(timeout=0)
            break
    return number, lock


def _predict_tile(packed: bytes, tile: Any, values: np.ndarray) -> np.ndarray:
    coarse = _unpack(packed)
    from blr_keras.pipeline.windows import predict_tile

    return predict_tile(coarse, tile, values)


@functools.lru_cache(maxsize=1)
def _unpack(packed: bytes) -> "Coarse":
    from blr_keras.models.segmenter import Segmenter
    from blr_keras.pipeline.coarse import Coarse

    design, weights, augmentations, mirror = pickle.loads(packed)
    network = Segmenter(**design, standardize=False, dtype="float32")
    network.build((None, None, None, None, len(weights[0])))  # The lift's kernel comes first.
    network.set_weights(weights)
    return Coarse(network, network.architecture.total_stride(), augmentations, mirror)
