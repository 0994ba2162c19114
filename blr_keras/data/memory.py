"""The memory and temporary disk that are left, so that work is refused before it starts."""

import contextlib
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil

from blr_keras.errors import InputError

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
# By controller ("" is cgroup v2): the limit, the usage, and the cache that can be reclaimed.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def available_memory() -> int:
    """Returns the bytes left under the machine's memory, its cgroups and its `ulimit`s."""
    room = [psutil.virtual_memory().available, *_cgroup_room()]
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room.append(limit - taken)
    return max(0, min(room))


def require_memory(needed_bytes: int, what: str, hint: str) -> None:
    """Refuses `what` (such as "Reading x.nii") unless `needed_bytes` are available."""
    available = available_memory()
    if needed_bytes > available:
        raise InputError(
            f"{what} needs {_format_bytes(needed_bytes)} of memory, but only "
            f"{_format_bytes(available)} is available. {hint}"
        )


def require_temporary_space(needed_bytes: int, what: str, hint: str) -> None:
    """Refuses `what` unless the temporary folder has room. `hint` is a clause with another way."""
    folder = tempfile.gettempdir()
    if needed_bytes > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{what} needs about {_format_bytes(needed_bytes)} for temporary files, but {folder} "
            f"has {_format_bytes(free)} free. Set TMPDIR to a folder on a larger disk, or {hint}."
        )


def _format_bytes(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def _cgroup_room() -> Iterator[int]:
    """Yields the room left in this process's cgroup and in each one above it."""
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else ():
        _, controller, group = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        limit, usage, cache = _CGROUP_FILES[controller]
        relative = Path(group.lstrip("/"))
        for level in (relative, *relative.parents):
            folder = _CGROUPS / controller / level
            # A level may be hidden by a container, or have the limit "max".
            with contextlib.suppress(OSError, ValueError):
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                yield room + _statistic(folder / "memory.stat", cache)


def _statistic(file: Path, name: str) -> int:
    words = file.read_text().split() if file.exists() else []
    return int(words[words.index(name) + 1]) if name in words else 0
