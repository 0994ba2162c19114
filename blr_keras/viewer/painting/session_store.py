"""The session store: where painted work and its last run wait between openings of an input."""

import hashlib
import os
import shutil
from pathlib import Path

import platformdirs
import psutil

from blr_keras import data, files
from blr_keras.errors import InputError
from blr_keras.viewer.painting.rounds import Round


class SessionStore:
    """A folder in the user's data for one input and the labels that it was opened with."""

    def __init__(self, source: data.Source, labels: data.Labels | None) -> None:
        digest = hashlib.sha256(os.fsencode(source.path.resolve()) + repr(source.shape).encode())
        digest.update(next(source.frames()).tobytes())
        if labels:
            digest.update(repr((labels.axis, labels.label_map.ids, sorted(labels.slices))).encode())
            for index in sorted(labels.slices):
                digest.update(labels.slices[index].tobytes())
        self.path = platformdirs.user_data_path("blr-keras", False) / digest.hexdigest()[:16]
        self.drawing, self._owner = self.path / "drawing.npz", self.path / "owner"
        if self._owner.exists():
            number, _, started = self._owner.read_text().partition(" ")
            if started == _find_start_time(int(number)):
                raise InputError(f"{source.path} is open in a viewer already. Go on in that one.")

    def claim(self) -> None:
        """Keeps other viewers out, which would overwrite the drawing."""
        files.write_text(self._owner, f"{os.getpid()} {_find_start_time(os.getpid())}")

    def release(self) -> None:
        """Lets another viewer open the input."""
        self._owner.unlink(missing_ok=True)

    def last_round(self) -> Round | None:
        """Returns the latest round that has finished."""
        finished = filter(None, map(Round.open, sorted(self.path.glob("round-*"), reverse=True)))
        return next(finished, None)

    def next_folder(self) -> Path:
        """Returns the folder for the next round. It may hold an unfinished one, to resume."""
        last = self.last_round()
        number = int(last.path.name.removeprefix("round-")) + 1 if last else 1
        return self.path / f"round-{number:04d}"

    def remove_before(self, this: Round) -> None:
        """Removes the rounds that this one has superseded."""
        for path in self.path.glob("round-*"):
            if path < this.path:
                shutil.rmtree(path, ignore_errors=True)


def _find_start_time(process: int) -> str:
    """Returns when a process started, which tells it from any later one of the same number."""
    try:
        return str(round(psutil.Process(process).create_time()))
    except psutil.Error:
        return "never"
