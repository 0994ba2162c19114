"""Where painted work and its last run wait between two openings of the same input."""

import hashlib
import os
import shutil
from pathlib import Path

import platformdirs
import psutil

from blr_keras import data, files
from blr_keras.errors import InputError
from blr_keras.runs.painting.rounds import Round


class Keep:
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
            if started == _started(int(number)):
                raise InputError(f"{source.path} is open in a viewer already. Go on in that one.")

    def claim(self) -> None:
        """Keeps other viewers out, which would overwrite the drawing."""
        files.write_text(self._owner, f"{os.getpid()} {_started(os.getpid())}")

    def release(self) -> None:
        self._owner.unlink(missing_ok=True)

    def last_round(self) -> Round | None:
        finished = filter(None, map(Round.open, sorted(self.path.glob("round-*"), reverse=True)))
        return next(finished, None)

    def next_folder(self) -> Path:
        """That of an unfinished round, if there is one."""
        last = self.last_round()
        number = int(last.path.name.removeprefix("round-")) + 1 if last else 1
        return self.path / f"round-{number:04d}"

    def remove_before(self, this: Round) -> None:
        for path in self.path.glob("round-*"):
            if path < this.path:
                shutil.rmtree(path, ignore_errors=True)


def _started(process: int) -> str:
    """With its number, this tells a process from any later one."""
    try:
        return str(round(psutil.Process(process).create_time()))
    except psutil.Error:
        return "never"
