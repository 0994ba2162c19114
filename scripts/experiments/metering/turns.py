"""Timing long runs against one another on a machine whose speed keeps changing."""

import contextlib
import multiprocessing
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from typing import TypeVar

import psutil

T = TypeVar("T")


def in_turns(works: Sequence[Callable[[], T]], turns: Sequence[float]) -> list[tuple[T, float]]:
    """Runs each in a fresh process, for its turn of seconds at a time, as the others stand still.

    Returns each one's result, and the seconds for which it ran. A shell that exits hangs up on
    stopped processes, so put a run in the background with `nohup`.
    """
    with contextlib.ExitStack() as stack:
        processes, futures, seconds = [], [], [0.0] * len(works)
        for work in works:
            pool = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
            process = psutil.Process(pool.submit(os.getpid).result())
            stack.callback(_end, process)
            process.suspend()
            processes.append(process)
            futures.append(pool.submit(work))
        while running := [index for index, future in enumerate(futures) if not future.done()]:
            for index in running:
                started = time.perf_counter()
                processes[index].resume()
                if wait([futures[index]], turns[index]).done:
                    futures[index].result()  # A failure ends them all.
                processes[index].suspend()
                seconds[index] += time.perf_counter() - started
        return [(future.result(), took) for future, took in zip(futures, seconds, strict=True)]


def _end(process: psutil.Process) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        process.kill()
