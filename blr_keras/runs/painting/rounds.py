"""One run on painted labels: a folder that holds all that it needs, and `train` in another process.

So a crash in training takes nothing with it, and the viewer never loads TensorFlow.
"""

import dataclasses
import itertools
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import blr_keras
from blr_keras import data, files
from blr_keras.data.formats.source import SEGY_BYTES
from blr_keras.data.labels.label_map import GREY_RAMP, VOID_ID
from blr_keras.data.lazy import Enlarged
from blr_keras.data.writers import write_mask_pictures
from blr_keras.runs import flag_files, folder
from blr_keras.runs.painting import signals
from blr_keras.runs.painting.drawing import Plane, Snapshot
from blr_keras.training.recipe import RECIPES

COMMAND = (sys.executable, "-m", "blr_keras.cli.main", "train")
LABELS, START = "labels", "start.keras"
_PRIVATE = ".viewer"
_STEPS_AGAIN, _RATE_AGAIN = 0.25, 0.5  # Shares of the recipe's, when a run goes on from a model.


@dataclasses.dataclass(frozen=True)
class Round:
    path: Path
    recipe: str
    axis: int
    ids: tuple[int, ...]
    digest: str  # Of its labels.

    @classmethod
    def open(cls, path: Path) -> "Round | None":
        """The round in a folder, if it has finished."""
        if not (path / folder.FLAG_FILE).exists() or (path / folder.CHECKPOINT).exists():
            return None
        recipe, axis, ids, digest = json.loads((path / _PRIVATE / "round.json").read_text())
        return cls(path, recipe, axis, tuple(ids), digest)

    @property
    def signals(self) -> signals.Signals:
        return signals.Signals(self.path / _PRIVATE / "signals")

    def start(
        self, source: data.Source, drawn: Snapshot, earlier: "Round | None"
    ) -> subprocess.Popen:
        """Goes on from the `earlier` model if it suits, and from a checkpoint if that does."""
        shutil.rmtree(self.signals.folder, ignore_errors=True)
        facts = [self.recipe, self.axis, self.ids, self.digest]
        files.write_text(self.path / _PRIVATE / "round.json", json.dumps(facts))
        flags = write_labels(self.path / LABELS, source, drawn, self.axis)
        flags |= {"recipe": self.recipe, "output_dir": self.path}
        (self.path / START).unlink(missing_ok=True)
        if earlier and dataclasses.replace(earlier, path=self.path, digest=self.digest) == self:
            recipe = RECIPES[self.recipe]
            flags["init_from"] = shutil.copy(earlier.path / folder.MODEL, self.path / START)
            flags["steps"] = max(1, round(_STEPS_AGAIN * recipe.steps))
            flags["learning_rate"] = _RATE_AGAIN * recipe.phases[0].learning_rate
        with self._log("out").open("wb") as output, self._log("err").open("wb") as errors:
            return subprocess.Popen(
                [*COMMAND, *(f"--{name}={value}" for name, value in flags.items()), "--overwrite"],
                cwd=Path(blr_keras.__file__).parents[1],  # A checkout need not be installed.
                env={**os.environ, signals.VARIABLE: str(self.signals.folder), "PYTHONUTF8": "1"},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
            )

    def masks(self, name: str, shape: tuple[int, ...]) -> Enlarged:
        return Enlarged(self.signals.masks(name), self.axis, shape[:3], self.ids)

    def remarks(self) -> list[str]:
        """What a finished run has to say: how good it expects to be, and any warnings."""
        expected = [line.rpartition(", ")[2] for line in self._lines("out") if "expect a J" in line]
        warnings = [line for line in self._lines("err") if line.startswith("Warning: ")]
        return [f"From left-out labels, {text}." for text in expected] + warnings

    def failure(self, status: int) -> str:
        last = (self._lines("err") or [""])[-1]
        if last.startswith("Error: "):
            return last.removeprefix("Error: ")
        cause = "was killed, perhaps for lack of memory" if status < 0 else f"failed: {last}"
        return f"Training {cause}. Its log is {self._log('err')}. Run goes on from its checkpoint."

    def copy(self, draft: Path, target: Path) -> None:
        """Copies the results to `draft`, with flags for where it will be."""
        shutil.copytree(self.path, draft, ignore=shutil.ignore_patterns(".*"))
        pairs = []
        for flag in flag_files.read(self.path / folder.FLAG_FILE):
            name, _, value = flag.removeprefix("--").partition("=")
            if name in ("labels", "init_from", "output_dir"):
                value = str(target / Path(value).relative_to(self.path))
            pairs.append((name, value))
        files.write_text(draft / folder.FLAG_FILE, flag_files.text(pairs))

    def _log(self, name: str) -> Path:
        return self.path / _PRIVATE / f"train.{name}"

    def _lines(self, name: str) -> list[str]:
        return self._log(name).read_text("utf-8", "replace").splitlines()


def write_labels(path: Path, source: data.Source, drawn: Snapshot, axis: int) -> dict[str, object]:
    """Writes a folder of labels in the input's own form, and returns the flags that read both."""
    ids = drawn.label_map.ids
    unlabelled = next(n for n in itertools.count(max(ids) % 254 + 1) if n not in ids)
    label_map = dataclasses.replace(drawn.label_map, ids=tuple(sorted([*ids, unlabelled])))
    if VOID_ID in ids:  # With colours, it would be read as unlabelled.
        label_map = dataclasses.replace(label_map, palette=GREY_RAMP)
    renumbered = np.searchsorted(label_map.ids, [*ids, unlabelled])
    frames = (drawn.classes(Plane(0, index)) for index in range(source.shape[0]))
    flags: dict[str, object] = {"input": source.path.absolute(), "labels": path}
    flags |= {**_reading_flags(source), "label_axis": axis, "unlabelled_id": unlabelled}
    with files.atomic(path) as draft:
        if source.is_sequence:
            named = zip(source.frame_names, frames, strict=True)
            pictures = ((name, renumbered[x]) for name, x in named if x.max() > data.UNLABELLED)
            write_mask_pictures(draft, pictures, label_map)
        else:
            data.write_masks(
                draft / source.masks_name, (renumbered[x] for x in frames), source, label_map
            )
            flags["labels"] = path / source.masks_name
    return flags


def _reading_flags(source: data.Source) -> Mapping[str, object]:
    options = source.options
    is_unusual = options.segy_bytes != SEGY_BYTES
    flags = {
        "max_frames": options.max_frames,
        "axes": options.axes,
        "segy_bytes": ",".join(map(str, options.segy_bytes)) if is_unusual else None,
        "first_frame": 0 if source.is_video else None,
    }
    return {name: value for name, value in flags.items() if value is not None}
