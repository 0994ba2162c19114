"""The replicas of a strategy as graphs of their own, which add tensors up among any run of them.

A strategy's own reductions take all replicas, and cannot stand in a `tf.while_loop`. And its `run`
puts a process's replicas in one graph, where each one's loops would wait for the one before.
"""

import collections
import contextlib
import itertools
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from blr_keras.errors import TrainingError

# Every worker makes its objects in the same order, and so gives them the same keys.
_KEYS_EACH = 2**12
_first_keys = itertools.count(2**24, _KEYS_EACH)  # Far above the strategies' own.
_LOST = (
    tf.errors.UnavailableError,
    tf.errors.AbortedError,
    tf.errors.CancelledError,
    tf.errors.DeadlineExceededError,
)


@contextlib.contextmanager
def watching_workers(has_others: bool) -> Iterator[None]:
    """Turns TensorFlow's errors for a lost worker into one message, if there are other workers."""
    try:
        yield
    except _LOST as error:
        if not has_others:
            raise
        raise TrainingError(
            "Another worker has ended or cannot be reached, so this one stops too. That one's "
            "output says why. Start all workers again, to resume from the last checkpoint."
        ) from error


class Replica:
    """One device of this process.

    Attributes:
        index: The replica's number among the replicas of all workers.
    """

    def __init__(self, index: int, device: str, first_key: int) -> None:
        self.index, self.device, self._first_key = index, device, first_key
        self._instances: dict[int, Any] = collections.defaultdict(itertools.count)

    def reduce(self, x: tf.Tensor, among: range, operation: str = "Add") -> tf.Tensor:
        """Returns the sum, or the "Max", of `x` over some replicas.

        Each must make the same calls in the same order, within loops of the same names.

        Args:
            x: A tensor of the same shape on each replica.
            among: The replicas' numbers: two neighbours, or a range from 0.
            operation: "Add" or "Max".
        """
        if len(among) == 1:
            return x
        key = self._first_key + (2 * among.start + 1 if len(among) == 2 else 2 * len(among))
        total = tf.raw_ops.CollectiveReduceV2(
            input=tf.cast(x, tf.float32) if x.dtype.size < 4 else x,
            group_size=len(among),
            group_key=key,
            instance_key=next(self._instances[key]),
            ordering_token=[],
            merge_op=operation,
            final_op="Id",
        )
        return tf.cast(total, x.dtype)


class Replicas:
    """The replicas of a strategy. Every worker must make this object at the same point.

    Attributes:
        all: The numbers of all workers' replicas.
        local: The replicas of this process.
    """

    def __init__(self, strategy: tf.distribute.Strategy) -> None:
        self.all, first_key = range(strategy.num_replicas_in_sync), next(_first_keys)
        indices: list[int] = []

        def note(context: Any) -> int:
            indices.append(int(context.replica_id_in_sync_group))
            return 0

        strategy.experimental_distribute_values_from_function(note)
        devices = strategy.extended.worker_devices if len(self.all) > 1 else [""]
        self.local = [Replica(*pair, first_key) for pair in zip(indices, devices, strict=True)]

    def run(self, function: Callable[..., Any], *by_replica: Sequence[Any]) -> list[Any]:
        """Calls `function(replica, *its_arguments)` for all local replicas at once.

        The first error is raised at once, since the other replicas would wait for that one forever.
        """
        results: queue.SimpleQueue = queue.SimpleQueue()

        def work(place: int, replica: Replica, *arguments: Any) -> None:
            try:
                with tf.device(replica.device):
                    results.put((place, function(replica, *arguments)))
            except Exception as error:
                results.put((place, error))

        for place, arguments in enumerate(zip(self.local, *by_replica, strict=True)):
            threading.Thread(target=work, args=(place, *arguments), daemon=True).start()
        found = {}
        for _ in self.local:
            place, found[place] = results.get()
            if isinstance(found[place], Exception):
                raise found[place]
        return [found[place] for place in sorted(found)]

    def gather(self, value: Any) -> np.ndarray:
        """Returns a row for each replica: a worker's `value` for its first, and otherwise zeros."""

        def add_rows(replica: Replica) -> np.ndarray:
            rows = np.zeros((len(self.all), *np.shape(value)))
            if replica is self.local[0]:
                rows[replica.index] = value
            return replica.reduce(tf.constant(rows), self.all).numpy()

        return self.run(add_rows)[0]
