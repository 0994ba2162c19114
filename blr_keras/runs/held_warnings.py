"""Holding back the warnings of reading, to show them together and without repeats."""

import collections
import contextlib
import logging
from collections.abc import Iterator

from absl import logging as absl_logging

_MAX_ALIKE = 3


class HeldWarnings(logging.Filter):
    """As a logger's filter, this keeps warnings to itself."""

    def __init__(self) -> None:
        super().__init__()
        self._by_kind: dict[str, dict[str, None]] = collections.defaultdict(dict)

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno == logging.WARNING:
            self._by_kind[str(record.msg)][record.getMessage()] = None
        return record.levelno != logging.WARNING

    def messages(self) -> list[str]:
        """Returns every distinct message."""
        return [message for kind in self._by_kind.values() for message in kind]

    def take(self) -> list[str]:
        """Returns the messages, with many of one kind as one, and forgets them."""
        shown = []
        for first, *rest in self._by_kind.values():
            is_flood = len(rest) >= _MAX_ALIKE
            shown += [f"{first} ({len(rest)} more like this.)"] if is_flood else [first, *rest]
        self._by_kind.clear()
        return shown


@contextlib.contextmanager
def holding() -> Iterator[HeldWarnings]:
    """Logs at its end, even after an error, the warnings that were not taken."""
    held, logger = HeldWarnings(), absl_logging.get_absl_logger()
    logger.addFilter(held)
    try:
        yield held
    finally:
        logger.removeFilter(held)
        for message in held.take():
            absl_logging.warning("%s", message)
