"""Keeping two runs from writing the same result, or one within a folder that the other writes."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import filelock

from blr_keras.errors import InputError
from blr_keras.runs.records import DEEPEST, FOLDER, Result

_PATIENCE_SECONDS = 0.2  # Another run may hold a lock for a moment, only to see whether it is free.


@contextlib.contextmanager
def hold(results: Sequence[Result]) -> Iterator[None]:
    """Keeps other runs from writing these results, or in or over them. A kill releases them."""
    with contextlib.ExitStack() as stack:
        for result in results:
            result.lock_path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_acquire(result.lock_path, result))
        # Each run takes its own locks before it looks at others, so no two can both go on.
        own = {result.lock_path.resolve() for result in results}
        for result in results:
            for path in _list_overlapping_locks(result.path.resolve()):
                # In a folder that is another user's, a lock cannot be tried.
                if path not in own and path.is_file():
                    with contextlib.suppress(PermissionError), _acquire(path, result):
                        pass
        yield


def _acquire(path: Path, result: Result) -> contextlib.AbstractContextManager:
    try:
        return filelock.FileLock(path).acquire(timeout=_PATIENCE_SECONDS)
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing {result.path}. Wait for it to end, or write elsewhere."
        ) from None


def _list_overlapping_locks(path: Path) -> Iterator[Path]:
    """Yields where a run would lock this path, a folder around it, or anything within it."""
    for result in (path, *path.parents[:DEEPEST]):
        for root in (result, *result.parents[:DEEPEST]):
            yield Result(result, root).lock_path
    for root in (path, *path.parents[:DEEPEST]):
        yield from (root / FOLDER / "locks" / path.relative_to(root)).rglob("*.lock")
    for depth in range(1, DEEPEST - 1):  # Such as `by_input/name/masks`, if a file there was named.
        yield from path.glob(f"{'*/' * depth}{FOLDER}/locks/*.lock")
