"""Handing work to a Dask cluster. Its scheduler does again whatever a lost worker had."""

import contextlib
import dataclasses
import functools
import itertools
import logging
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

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
_TASKS_PER_WORKER = 2  # One runs while the next arrives.
_one_at_a_time = threading.Lock()  # On a worker: TensorFlow has threads of its own.


@dataclasses.dataclass(frozen=True)
class Scheduler:
    """A connection to a scheduler."""

    client: Any

    def map(self, function: Callable[..., Any], items: Iterable[tuple[T, tuple]]) -> Iterator:
        """Takes pairs of a key and arguments, and yields each key with the function's result.

        Results come in any order, and only a few items are taken ahead of them.
        """
        import distributed

        running, items = distributed.as_completed(loop=self.client.loop), iter(items)
        keys: dict[Any, T] = {}
        while True:
            room = _TASKS_PER_WORKER * max(1, len(self.client.nthreads())) - len(keys)
            for key, arguments in itertools.islice(items, max(0, room)):
                task = functools.partial(_run, blr_keras.__version__, function, *arguments)
                future = self.client.submit(task, pure=False)
                keys[future] = key
                running.add(future)
            if not keys:
                return
            future = next(running)
            yield keys.pop(future), self._get_result(future)

    def start_workers(self) -> None:
        """Has the workers import TensorFlow now, while this process prepares their first tiles."""
        import distributed

        task = functools.partial(_run, blr_keras.__version__, runtime.start_tensorflow, False)
        for worker in self.client.nthreads():
            future = self.client.submit(task, pure=False, workers=worker, allow_other_workers=True)
            distributed.fire_and_forget(future)

    def predict_tiles(self, coarse: "Coarse", inputs: Iterable["TileValues"]) -> Iterator:
        """As `windows.Workers`. The workers need no file: they get the network and each tile."""
        network = coarse.network
        parts = dataclasses.asdict(network.architecture), network.get_weights()
        packed = pickle.dumps((*parts, coarse.augmentations, coarse.mirror))
        return self.map(_predict_tile, ((tile, (packed, tile, x)) for tile, x in inputs))

    def _get_result(self, future: Any) -> Any:
        import distributed

        try:
            return future.result()
        except distributed.KilledWorker as error:
            raise InputError(
                "One task has ended every worker that took it, most likely for lack of memory. "
                "Give the workers more, or lower --window."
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

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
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
        if not client.nthreads():
            absl_logging.info("Waiting for a worker. Start one with: dask worker %s", address)
        try:
            yield Scheduler(client)
        except Exception as error:
            if client.status == "running" and "Cancelled" not in type(error).__name__:
                raise
            raise InputError(
                f"The scheduler at {address} is gone. Once it runs again, the same command does "
                "only what is missing."
            ) from error


def _run(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Runs on a worker."""
    if version != blr_keras.__version__:
        raise InputError(
            f"A worker has blr_keras {blr_keras.__version__}, but this is {version}. Install the "
            "same everywhere."
        )
    with _one_at_a_time:
        _configure_once()
        return function(*arguments)


_configure_once = functools.cache(runtime.configure)


def _predict_tile(packed: bytes, tile: Any, values: np.ndarray) -> np.ndarray:
    coarse = _unpack(packed)
    from blr_keras.pipeline.windows import predict_tile

    return predict_tile(coarse, tile, values)


@functools.lru_cache(maxsize=1)
def _unpack(packed: bytes) -> "Coarse":
    runtime.start_tensorflow()
    from blr_keras.models.segmenter import Segmenter
    from blr_keras.pipeline.coarse import Coarse

    design, weights, augmentations, mirror = pickle.loads(packed)
    network = Segmenter(**design, standardize=False, dtype="float32")
    network.build((None, None, None, None, len(weights[0])))  # The lift's kernel comes first.
    network.set_weights(weights)
    return Coarse(network, network.architecture.total_stride(), augmentations, mirror)
