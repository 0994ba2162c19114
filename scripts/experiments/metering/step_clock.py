"""Timing training steps, with large matrix products between them as the measure of the machine.

A shared machine's speed changes from one minute to the next, so the two must take turns.
"""

import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import keras
import tensorflow as tf

from blr_keras.imaging import thread_pool

_PERIOD, _SIZE, _PRODUCTS = 20, 1024, 4


class StepClock(keras.callbacks.Callback):
    """For a process in which an operation has one pool thread's part of the cores.

    Attributes:
        seconds: For each phase, the times from one step's end to the next's. The first step, which
            traces, is left out, and so is the one after each product.
        product_rates: Operations per second, of all threads at once.
    """

    def __init__(self) -> None:
        super().__init__()
        self.seconds: list[list[float]] = []
        self.product_rates: list[float] = []
        self._last: float | None = None

    def on_train_begin(self, logs: Any = None) -> None:
        self.seconds.append([])
        self._last = None

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        now = time.perf_counter()
        if self._last:
            self.seconds[-1].append(now - self._last)
        self._last = now
        if epoch % _PERIOD == 0:
            with ThreadPoolExecutor(thread_pool.COUNT) as pool:
                rates = [pool.submit(_product_rate) for _ in range(thread_pool.COUNT)]
            self.product_rates.append(sum(rate.result() for rate in rates))
            self._last = None


def _product_rate() -> float:
    matrix = tf.ones([_SIZE, _SIZE])
    seconds = timeit.repeat(lambda: (matrix @ matrix)[0, 0].numpy(), number=1, repeat=1 + _PRODUCTS)
    return 2 * _SIZE**3 * _PRODUCTS / sum(seconds[1:])
