"""One run on painted labels: a folder that holds all that it needs, and the job in another process.

So a crash in training takes nothing with it, and the viewer never loads TensorFlow.
"""

import dataclasses
import itertools
import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras import data, files
from blr_keras.data.formats.source import SEGY_BYTES
from blr_keras.data.labels.label_map import GREY_RAMP, VOID_ID
from blr_keras.data.lazy import Upsampled
from blr_keras.data.writers import write_mask_pictures
from blr_keras.processes import Worker
from blr_keras.runs import flag_files, folder, records
from blr_keras.training.recipe import RECIPES
from blr_keras.training.request import Request
from blr_keras.viewer.painting import worker
from blr_keras.viewer.painting.drawing import Plane, Snapshot

LABELS, START = "labels", "start.keras"
_PRIVATE = ".viewer"
# Fractions of the recipe's steps and learning rate, for a run that continues from a model.
_STEPS_AGAIN, _RATE_AGAIN = 0.25, 0.5


@dataclasses.dataclass(frozen=True)
class Round:
    """A run's folder, and what decides whether its model can serve the next run.

    Attributes:
        axis: That of the labelled slices.
        ids: Those of the classes.
        digest: That of the labels.
    """

    path: Path
    recipe: str
    axis: int
    ids: tuple[int, ...]
    digest: str

    @classmethod
    def open(cls, path: Path) -> "Round | None":
        """Returns the round in a folder, if it has finished."""
        if not (path / folder.FLAG_FILE).exists() or (path / folder.CHECKPOINT).exists():
            return None
        recipe, axis, ids, digest = json.loads((path / _PRIVATE / "round.json").read_text())
        return cls(path, recipe, axis, tuple(ids), digest)

    def start(self, source: data.Source, drawn: Snapshot, earlier: "Round | None") -> Worker:
        """Starts training, from the `earlier` model if it suits, or a checkpoint if that does.

        Returns:
            The process, which sends `worker.Message`s.
        """
        facts = [self.recipe, self.axis, self.ids, self.digest]
        files.write_text(self.path / _PRIVATE / "round.json", json.dumps(facts))
        flags = write_labels(self.path / LABELS, source, drawn, self.axis)
        request, start = Request(self.recipe), None
        (self.path / START).unlink(missing_ok=True)
        if earlier and dataclasses.replace(earlier, path=self.path, digest=self.digest) == self:
            recipe = RECIPES[self.recipe]
            start = Path(shutil.copy(earlier.path / folder.MODEL, self.path / START))
            steps = max(1, round(_STEPS_AGAIN * recipe.steps))
            rate = _RATE_AGAIN * recipe.phases[0].learning_rate
            request = Request(self.recipe, steps=steps, learning_rate=rate)
        task = worker.Task(flags, request, start, self.path, self._viewer_folder)
        return Worker(worker.train, task, log=self.path / _PRIVATE / "train.log")

    def read_masks(self, shape: tuple[int, ...]) -> Upsampled:
        """Returns a finished round's ids, for an input of `shape`."""
        classes = np.load(self._viewer_folder / worker.MASKS, mmap_mode="r")
        return Upsampled(classes, self.axis, shape[:3], self.ids)

    def read_uncertainty(self) -> list[float]:
        """Returns a finished round's uncertainty, for each slice."""
        return json.loads((self._viewer_folder / worker.SUMMARY).read_text())["doubts"]

    def copy(self, draft: Path, target: Path) -> None:
        """Copies the results to `draft`, with flags for where it will be."""
        shutil.copytree(self.path, draft, ignore=shutil.ignore_patterns(_PRIVATE, ".partial-*"))
        pairs = []
        for flag in flag_files.read(self.path / folder.FLAG_FILE):
            name, _, value = flag.removeprefix("--").partition("=")
            if name in ("labels", "init_from", "output_dir"):
                value = str(target / Path(value).relative_to(self.path))
            pairs.append((name, value))
        (draft / folder.FLAG_FILE).unlink()
        with records.Result(draft / folder.FLAG_FILE, draft).writing(folder.ORIGIN) as flag_file:
            flag_file.write_text(flag_files.to_text(pairs), "utf-8")

    @property
    def _viewer_folder(self) -> Path:
        return self.path / _PRIVATE / "signals"


def write_labels(path: Path, source: data.Source, drawn: Snapshot, axis: int) -> dict[str, Any]:
    """Writes painted labels in the input's own form.

    Args:
        path: The folder to make.
        source: The input.
        drawn: The paint.
        axis: That of the slices to train on.

    Returns:
        The flags of `train` that read the input and these labels.
    """
    ids = drawn.label_map.ids
    unlabelled = next(n for n in itertools.count(max(ids) % 254 + 1) if n not in ids)
    label_map = dataclasses.replace(drawn.label_map, ids=tuple(sorted([*ids, unlabelled])))
    if VOID_ID in ids:  # With colours, it would be read as unlabelled.
        label_map = dataclasses.replace(label_map, palette=GREY_RAMP)
    renumbered = np.searchsorted(label_map.ids, [*ids, unlabelled])
    frames = (drawn.classes(Plane(0, index)) for index in range(source.shape[0]))
    flags: dict[str, Any] = {"input": source.path.absolute(), "labels": path}
    flags |= {**_list_reading_flags(source), "label_axis": axis, "unlabelled_id": unlabelled}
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


def _list_reading_flags(source: data.Source) -> dict[str, Any]:
    options = source.options
    is_unusual = options.segy_bytes != SEGY_BYTES
    flags = {
        "max_frames": options.max_frames,
        "axes": options.axes,
        "segy_bytes": options.segy_bytes if is_unusual else None,
        "first_frame": 0 if source.is_video else None,
    }
    return {name: value for name, value in flags.items() if value is not None}
