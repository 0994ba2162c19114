"""Knowing which files a run wrote, so that it never replaces or removes any other.

A result is a file, or a folder that is written as a whole. Its record, with a digest of each of its
files, is a JSON file in a hidden folder beside it, where no reader of masks comes across it.
"""

import contextlib
import dataclasses
import enum
import hashlib
import itertools
import json
import os
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from absl import logging

from blr_keras import files
from blr_keras.errors import InputError

FOLDER = ".blr-keras"
DEEPEST = 4  # Below its root, as a run's `by_input/name/masks/file` is.


class State(enum.Enum):
    ABSENT = enum.auto()  # Or an empty folder.
    AS_WRITTEN = enum.auto()
    INCOMPLETE = enum.auto()  # As written, but some of its files have been deleted.
    CHANGED = enum.auto()  # Since a run wrote it.
    UNRECORDED = enum.auto()  # Perhaps the user's own.


@dataclasses.dataclass(frozen=True)
class Result:
    """A path that a run writes.

    Attributes:
        path: The file or folder.
        root: The folder, at or above the path's parent, whose hidden folder holds the record.
        members: For a folder of pictures, the names of the files that the run puts there.
    """

    path: Path
    root: Path
    members: Collection[str] = ()

    def with_existing_record(self) -> "Result":
        """Returns the same result under the root that has a record of it, if a nearby one has.

        A file may have been named by its folder one time, and by its own name the next.
        """
        others = (dataclasses.replace(self, root=root) for root in self.path.parents[:DEEPEST])
        return next((each for each in (self, *others) if each.record_path.exists()), self)

    def inspect(self) -> tuple[State, str | None]:
        """Returns what is at the path, and what it was made from if a run wrote all of that."""
        if not _list_files(self.path):
            return State.ABSENT, None
        if not (versions := self._read_versions()):
            return State.UNRECORDED, None
        digests = _digest_files(self.path)
        for each in versions:
            if each["files"] == digests:
                return State.AS_WRITTEN, each["origin"]
        if digests.items() < versions[0]["files"].items():
            return State.INCOMPLETE, versions[0]["origin"]
        return State.CHANGED, None

    def check_replaceable(self) -> State:
        """Refuses whatever may hold the user's own work, and returns the state."""
        state, _ = self.inspect()
        if state is State.CHANGED:
            written, found = self._read_versions()[0]["files"], _digest_files(self.path)
            changed = next(name for name, digest in found.items() if written.get(name) != digest)
            raise InputError(
                f"{self.path / changed} was added or changed after a run wrote there, and would be "
                "lost. Move it away, or write elsewhere."
            )
        if state is State.UNRECORDED:
            unexpected = min(_list_files(self.path), key=lambda name: name in self.members)
            raise InputError(
                f"{self.path / unexpected} is in the way, and no record says that a run wrote it. "
                "Move it away, or write elsewhere."
            )
        return state

    @contextlib.contextmanager
    def writing(self, origin: str) -> Iterator[Path]:
        """Yields a scratch path, and puts what the caller makes there in the result's place.

        Args:
            origin: What the result is made from, which `inspect` gives back.
        """
        files.remove_drafts(self.path)
        with files.atomic(self.path) as partial:
            yield partial
            self.check_replaceable()
            # A kill may come before or after the rename, so the record covers both.
            before = _digest_files(self.path)
            earlier = [each for each in self._read_versions() if each["files"] == before][:1]
            versions = [{"origin": origin, "files": _digest_files(partial)}, *earlier]
            files.write_text(self.record_path, json.dumps({"versions": versions}))

    def remove(self) -> None:
        """Removes the result and its record. The caller has checked that a run wrote it."""
        if self.path.exists():
            files.remove(self.path)
        self.record_path.unlink(missing_ok=True)

    def set_aside(self) -> None:
        """Moves an edited flag file or an unreadable checkpoint into the hidden folder."""
        places = (self.root / FOLDER / f"replaced-{n}" / self._name for n in itertools.count(1))
        place = next(each for each in places if not each.exists())
        place.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(self.path, place)
        logging.warning("%s may be your own work, so it is kept as %s.", self.path, place)

    @property
    def lock_path(self) -> Path:
        """The file that a run holds while it writes this result."""
        return self.root / FOLDER / "locks" / f"{self._name}.lock"

    @property
    def tiles_path(self) -> Path:
        """The folder for the finished tiles of a prediction that has not yet been written."""
        return self.root / FOLDER / "tiles" / self._name

    @property
    def _name(self) -> Path:
        return self.path.relative_to(self.root)

    @property
    def record_path(self) -> Path:
        """The path of the result's record, whether or not that exists."""
        return self.root / FOLDER / "records" / f"{self._name}.json"

    def _read_versions(self) -> list[dict[str, Any]]:
        """Returns the origin and the digests of what was last written, and of what it replaced."""
        try:
            return json.loads(files.read_text(self.record_path))["versions"]
        except (ValueError, KeyError):
            return []


def choose_root(named: Path) -> Path:
    """Returns the folder for the records of what is written at or in a path that the user named."""
    parent_is_read_only = named.is_dir() and not os.access(named.parent, os.W_OK)
    return named if parent_is_read_only else named.parent


def list_recorded(root: Path) -> list[Result]:
    """Returns every result that has a record in a folder."""
    records = root / FOLDER / "records"
    names = (path.relative_to(records).with_suffix("") for path in sorted(records.rglob("*.json")))
    return [Result(root / name, root) for name in names]


def refuse_to_replace(read: Collection[Path], written: Collection[Path]) -> None:
    """Refuses a run that would write over a file or folder that it reads."""
    for source, target in itertools.product(read, written):
        if source.exists() and source.resolve().is_relative_to(target.resolve()):
            raise InputError(f"Writing {target} would replace the input {source}. Write elsewhere.")


def _list_files(path: Path) -> dict[str, Path]:
    """Returns a folder's files by their paths within it, or a file itself by the empty name."""
    if not path.is_dir():
        return {"": path} if path.exists() else {}
    found = (each for each in sorted(path.rglob("*")) if not each.is_dir())
    return {x.relative_to(path).as_posix(): x for x in found if x.name not in files.CLUTTER}


def _digest_files(path: Path) -> dict[str, str]:
    return {name: digest_file(each) for name, each in _list_files(path).items()}


def digest_file(path: Path) -> str:
    """Returns the SHA-256 of a file's bytes. A link to nowhere has none."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
