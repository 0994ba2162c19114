"""Slow work in a thread, one piece at a time, and what the user is told."""

import dataclasses
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, TypeVar

from blr_keras.errors import InputError

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Status:
    """What is going on, or has last happened.

    Attributes:
        started, ends_at: Start and estimated end of the work in hand, by `time.time`.
    """

    text: str
    started: float | None = None
    ends_at: float | None = None


class Activity:
    """The work in hand.

    Attributes:
        error: Why the last action failed. It lasts until the user does something else.
        cancelled: Set if the user wants the work to stop.
        can_cancel: Whether the work in hand heeds `cancelled`.
    """

    def __init__(self, text: str) -> None:
        self.status, self.error, self.can_cancel = Status(text), "", False
        self.cancelled, self._before = threading.Event(), self.status
        self._thread = ThreadPoolExecutor(1)
        self._work: tuple[Future, Callable[[Any], str]] | None = None

    @property
    def is_busy(self) -> bool:
        return self._work is not None

    def require_idle(self) -> None:
        if self.is_busy:
            raise InputError(f"Wait for this to end{', or cancel it' * self.can_cancel}.")

    def say(self, text: str) -> None:
        """Sets the status, unless work is in hand."""
        if not self.is_busy:
            self.status = Status(text)

    def report(self, text: str, seconds_left: float | None = None) -> None:
        """Says, from its thread, how far the work is."""
        ends_at = None if seconds_left is None else time.time() + seconds_left
        self.status = Status(text, self.status.started, ends_at)

    def attempt(self, action: Callable[[], object]) -> None:
        """Does something for the user, and keeps any failure in `error`."""
        self.error = ""
        try:
            action()
        except Exception as error:  # Nobody would see it otherwise.
            self.error = describe_error(error)

    def start(
        self, text: str, work: Callable[[], T], finish: Callable[[T], str], can_cancel: bool = False
    ) -> None:
        """Starts `work`. Then `poll` gives its result to `finish`, which returns what to say."""
        self.require_idle()
        self.cancelled.clear()
        self._before, self.can_cancel = self.status, can_cancel
        self.status = Status(text, time.time())
        self._work = self._thread.submit(work), finish

    def poll(self, wait: bool = False) -> None:
        """Finishes the work in hand if it has ended, or with `wait` once it has."""
        while self._work and (wait or self._work[0].done()):
            future, finish = self._work
            is_cancelled = isinstance(future.exception(), CancelledError)
            self._work, self.can_cancel, self.error = None, False, ""
            self.status = Status("Cancelled.") if is_cancelled else self._before
            try:
                if not is_cancelled:
                    self.say(finish(future.result()))
            except Exception as error:
                self.error = describe_error(error)


def describe_error(error: Exception) -> str:
    """Returns an error as the user is to read it."""
    if isinstance(error, FileNotFoundError) and error.filename:
        return f"{error.filename} is gone. If its folder was moved, move that back."
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
