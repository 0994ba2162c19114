"""The viewer's side of the training process.

A crash in that process loses no paint, and the viewer never loads TensorFlow.
"""

import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

from blr_keras.errors import InputError
from blr_keras.processes import Worker
from blr_keras.viewer.running import messages, worker

_SECONDS_TO_STOP = 3.0  # After that long, a task that was cancelled is ended with its process.


class TrainingProcess:
    """A process that stays warm between tasks, and is replaced if it dies."""

    def __init__(self) -> None:
        self._worker: Worker | None = None
        self._messages: Iterator[Any] = iter(())
        self._watch: messages.Watch | None = None
        self._task: messages.Task | None = None
        self._lock = threading.RLock()

    def warm_up(self) -> Worker:
        """Starts the process unless it runs, and does not wait for it."""
        with self._lock:
            if not (self._worker and self._worker.is_alive):
                self.close()
                handle, log = tempfile.mkstemp(".log", "blr-keras-")
                os.close(handle)
                self._worker = Worker(worker.serve, log=Path(log))
                self._messages = self._worker.receive()
                if self._watch:
                    self._worker.send(self._watch)
            return self._worker

    def watch(self, watch: messages.Watch) -> None:
        """Names the slice to preview."""
        with self._lock:
            if watch != self._watch and self._worker and self._task:
                self._worker.send(watch)
            self._watch = watch

    def perform(
        self,
        task: messages.Task,
        cancelled: threading.Event,
        on_update: Callable[[messages.Update], None],
        meanwhile: Callable[[], None] = lambda: None,
    ) -> messages.Finished:
        """Has a task done, and waits for it.

        Args:
            task: The task to do.
            cancelled: The event that a caller of `cancel` sets first.
            on_update: Called with each progress message and preview.
            meanwhile: Called once the task has been sent, before the first update.

        Raises:
            CancelledError: If the task was cancelled.
            InputError: If the task was refused or failed, or the process died.
        """
        with self._lock:
            if cancelled.is_set():
                raise CancelledError
            process, received, self._task = self.warm_up(), self._messages, task
            for each in filter(None, (self._watch, task)):
                process.send(each)
        try:
            meanwhile()
            while isinstance(last := next(received, None), messages.Update):
                on_update(last)
        except Exception:  # Its further messages would be taken for those of the next task.
            process.close()
            raise
        finally:
            self._task = None
        if isinstance(last, messages.Finished):
            return last
        if last or cancelled.is_set():
            raise last or CancelledError
        process.close()
        self._worker = None  # Its log stays.
        raise InputError(
            f"Training {process.describe_failure()}. Its log is {process.log}. Try again: a run "
            "resumes from its checkpoint."
        )

    def cancel(self) -> None:
        """Asks the task in hand to stop, and soon ends the process if it has not."""
        with self._lock:
            task, process = self._task, self._worker
        if task and process:
            process.send(CancelledError())
            timer = threading.Timer(_SECONDS_TO_STOP, self._end_if_busy, [process, task])
            timer.daemon = True
            timer.start()

    def close(self) -> None:
        """Ends the process, and any task with it."""
        with self._lock:
            if self._worker:
                self._worker.close()
                self._worker.log.unlink(missing_ok=True)
                self._worker = None

    def _end_if_busy(self, process: Worker, task: messages.Task) -> None:
        if self._task is task:
            process.close()
