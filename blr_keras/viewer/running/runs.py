"""A run: a folder with a model, what it was trained on, and its masks for each image."""

import contextlib
import dataclasses
import json
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from blr_keras import data, files
from blr_keras.errors import reading
from blr_keras.runs import flag_files, folder, records
from blr_keras.training.planning.recipes import request_to_continue
from blr_keras.training.request import Request
from blr_keras.viewer.results.stored import StoredMasks
from blr_keras.viewer.running.messages import Input

LABELS, START = "labels", "start.keras"
PRIVATE = "viewer"  # The subfolder for all that `train` would not write.
_SUMMARY = f"{PRIVATE}/round.json"
_ORIGIN = "viewer"  # In the records of the labels and models that the viewer adds to a run.


def locate_masks(path: Path, name: str) -> Path:
    """Returns where the run at `path` keeps an image's `StoredMasks`."""
    return path / PRIVATE / "masks" / name


def writing(path: Path, name: str) -> contextlib.AbstractContextManager[Path]:
    """Writes and records a file or folder within the run at `path`, as `train` does its own."""
    return records.Result(path / name, path).writing(_ORIGIN)


def copy_model(model: Path, path: Path, name: str) -> Path:
    """Copies a model's file into the run at `path`, and returns the copy."""
    with writing(path, name) as partial:
        shutil.copyfile(model, partial)
    return path / name


@dataclasses.dataclass(frozen=True)
class Run:
    """A finished run, or a model that was loaded.

    Attributes:
        recipe: The name of the recipe that was asked for.
        axis: The axis of the labelled slices, or None if the model takes volumes.
        label_map: The model's label map.
        numbers: The project's number for each of the model's classes.
        digests: By name, the digest of the paint of each image that this run trained on.
        earlier_j: By image, the expected J of the model that this run continued from, if any.
    """

    path: Path
    recipe: str
    axis: int | None
    label_map: data.LabelMap
    numbers: tuple[int, ...]
    digests: Mapping[str, str]
    earlier_j: Mapping[str, float] | None = None

    @classmethod
    def open(cls, path: Path) -> Self | None:
        """Returns the run in a folder, if it has finished."""
        if not (path / _SUMMARY).exists():
            return None
        with reading(path / _SUMMARY):
            found = json.loads((path / _SUMMARY).read_bytes())
            label_map = data.LabelMap.from_config(found["label_map"])
            numbers = tuple(map(int, found["numbers"]))
            recipe, axis, digests = found["recipe"], found["axis"], found["digests"]
            return cls(path, recipe, axis, label_map, numbers, digests, found["earlier_j"])

    @property
    def model(self) -> Path:
        return self.path / folder.MODEL

    @property
    def title(self) -> str:
        return f"Run {int(self.path.name)} ({self.recipe if self.digests else 'loaded'})"

    def finish(self) -> None:
        """Marks the run as finished."""
        summary = {**vars(self), "label_map": self.label_map.to_config()}
        del summary["path"]
        files.write_text(self.path / _SUMMARY, json.dumps(summary, indent=1) + "\n")

    def remove(self) -> None:
        """Removes the run, but no file that the user has edited or put into its folder."""
        for result in records.list_recorded(self.path):
            if result.inspect()[1]:
                result.remove()
        for own in (PRIVATE, records.FOLDER):
            shutil.rmtree(self.path / own, ignore_errors=True)
        for path in [*sorted(self.path.rglob("*"), reverse=True), self.path]:
            with contextlib.suppress(OSError):  # It is a file, or holds one.
                path.rmdir()

    def load_masks(self, name: str) -> StoredMasks | None:
        """Returns an image's masks, if this model has been applied to it."""
        path = locate_masks(self.path, name)
        return StoredMasks.load(path) if path.exists() else None

    def list_images(self) -> set[str]:
        """Returns the names of the images of which the run holds anything."""
        return {*self.digests, *(each.name for each in locate_masks(self.path, "").glob("*"))}

    def list_expected_j(self) -> dict[str, float]:
        """Returns by image the J that validation last gave, in this run or an earlier one."""
        stored = {name: self.load_masks(name) for name in self.digests}
        own = {name: x.expected_j.value for name, x in stored.items() if x and x.expected_j}
        return {**(self.earlier_j or {}), **own}

    def can_start(self, other: "Run") -> bool:
        """Whether another run may continue from this one's model."""
        return (
            (self.recipe, self.numbers) == (other.recipe, other.numbers)
            and self.axis in (None, other.axis)
            and self.label_map.kind == other.label_map.kind
            and self.label_map.ids == other.label_map.ids
            and other.label_map.classes_in(self.label_map) == list(range(len(self.numbers)))
        )

    def shorten(self, request: Request) -> Request:
        """Returns the request for a run that continues from this one's model."""
        return request_to_continue(request, has_its_labels=bool(self.digests))

    def copy_run(self, copy: Path, target: Path, inputs: Sequence[Input]) -> None:
        """Copies what `train` wrote, with the labels and the model that the run started from.

        Args:
            copy: The folder to make.
            target: The path that the copy will have in the end, for `train.flags`.
            inputs: The project's images, where they are now. `train.flags` is left out if one set
                of flags cannot read all the images that the run trained on.
        """
        shutil.copytree(self.path, copy, ignore=shutil.ignore_patterns(".partial-*"), symlinks=True)
        files.remove(copy / PRIVATE)
        flags = flag_files.read_settings(copy / folder.FLAG_FILE)
        (copy / folder.FLAG_FILE).unlink()
        read = [each for name in self.digests for each in inputs if each.name == name]
        if len(read) < len(self.digests) or any(x.reading != read[0].reading for x in read):
            return
        pairs, written_in = [("input", str(each.path)) for each in read], dict(flags)["output_dir"]
        for name, value in flags:
            if name in ("labels", "init_from", "output_dir"):
                within = value.removeprefix(written_in).replace("\\", "/").lstrip("/")
                pairs.append((name, str(target / within)))
            elif name != "input":
                pairs.append((name, value))
        with records.Result(copy / folder.FLAG_FILE, copy).writing(folder.ORIGIN) as flag_file:
            flag_file.write_text(flag_files.to_text(pairs), "utf-8")


def list_flags(path: Path, inputs: Sequence[Input], start: Path | None) -> list[tuple[str, str]]:
    """Returns the flags of `train` that name the files of a run at `path`, on painted inputs."""
    flags = [("input", str(each.path)) for each in inputs]
    flags += [("labels", str(path / LABELS / each.name)) for each in inputs]
    for name, value in inputs[0].reading.items():
        is_list = isinstance(value, tuple | list)
        flags.append((name, ",".join(map(str, value)) if is_list else str(value)))
    return [*flags, ("output_dir", str(path)), *([("init_from", str(start))] if start else [])]
