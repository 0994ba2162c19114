"""A round: a folder with a model, what it was trained on, and its masks for each image."""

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
from blr_keras.training.planning.recipes import get_recipe
from blr_keras.training.request import Request
from blr_keras.viewer.running.masks import StoredMasks
from blr_keras.viewer.running.messages import Input

LABELS, START = "labels", "start.keras"
PRIVATE = "viewer"  # The subfolder for all that `train` would not write.
_SUMMARY = f"{PRIVATE}/round.json"
# Fractions of the recipe's steps and learning rate, for a run that continues from a model.
_STEPS_AGAIN, _RATE_AGAIN = 0.25, 0.5


def locate_masks(path: Path, name: str) -> Path:
    """Returns where the round at `path` keeps an image's `StoredMasks`."""
    return path / PRIVATE / "masks" / name


@dataclasses.dataclass(frozen=True)
class Round:
    """A finished run, or a model that was loaded.

    Attributes:
        recipe: The one that was asked for.
        axis: That of the labelled slices, unless the model takes volumes.
        label_map: That of the model.
        numbers: The project's number for each of its classes.
        digests: By name, those of the paint of the images that it was trained on here.
        earlier_j: If it has continued from a model, the J that was expected of that, by image.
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
        """Returns the round in a folder, if it has finished."""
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

    def finish(self) -> None:
        """Marks the round as finished, and lists its files."""
        written = (x.relative_to(self.path).as_posix() for x in self.path.rglob("*") if x.is_file())
        summary = {
            "recipe": self.recipe,
            "axis": self.axis,
            "label_map": self.label_map.to_config(),
            "numbers": self.numbers,
            "digests": self.digests,
            "earlier_j": self.earlier_j,
            "files": sorted(written),
        }
        files.write_text(self.path / _SUMMARY, json.dumps(summary, indent=1) + "\n")

    def remove(self) -> None:
        """Removes the round, but nothing that somebody else has put into its folder."""
        written = set(json.loads((self.path / _SUMMARY).read_bytes())["files"])
        shutil.rmtree(self.path / PRIVATE, ignore_errors=True)
        for path in [*sorted(self.path.rglob("*"), reverse=True), self.path]:
            with contextlib.suppress(OSError):
                if path.is_dir():
                    path.rmdir()
                elif path.relative_to(self.path).as_posix() in written:
                    path.unlink()

    def load_masks(self, name: str) -> StoredMasks | None:
        """Returns an image's masks, if this model has been applied to it."""
        path = locate_masks(self.path, name)
        return StoredMasks.load(path) if path.exists() else None

    def list_expected_j(self) -> dict[str, float]:
        """Returns by image the J that validation last gave, in this round or those it continues."""
        stored = {name: self.load_masks(name) for name in self.digests}
        own = {name: x.expected_j.value for name, x in stored.items() if x and x.expected_j}
        return {**(self.earlier_j or {}), **own}

    def can_start(self, other: "Round") -> bool:
        """Whether another round may continue from this one's model."""
        return (
            (self.recipe, self.numbers) == (other.recipe, other.numbers)
            and self.axis in (None, other.axis)
            and self.label_map.ids == other.label_map.ids
            and other.label_map.classes_in(self.label_map) == list(range(len(self.numbers)))
        )

    def shorten(self, request: Request) -> Request:
        """Returns the request for a run that continues from this one's model."""
        recipe = get_recipe(request)
        # Planning gives a model from elsewhere a gentler rate, so that it forgets less.
        rate = _RATE_AGAIN * recipe.phases[0].learning_rate if self.digests else None
        steps = max(1, round(_STEPS_AGAIN * recipe.steps))
        return dataclasses.replace(request, steps=steps, learning_rate=rate, fine_tune=True)

    def copy_run(self, draft: Path, target: Path, inputs: Sequence[Input]) -> None:
        """Copies what `train` wrote, with the labels and the model that it started from.

        Args:
            draft: The folder to make.
            target: Where that will be, for `train.flags`.
            inputs: The images, where they are now. If the flags cannot name those that the run
                read, they are left out.
        """
        shutil.copytree(self.path, draft, ignore=shutil.ignore_patterns(".partial-*"))
        shutil.rmtree(draft / PRIVATE)
        lines = flag_files.read(draft / folder.FLAG_FILE)
        flags = [line.removeprefix("--").partition("=")[::2] for line in lines]
        (draft / folder.FLAG_FILE).unlink()
        by_name = {each.name: each for each in inputs}
        read = [by_name[name] for name in self.digests if name in by_name]
        if len(read) < len(self.digests) or any(x.reading != read[0].reading for x in read):
            return
        pairs, written_in = [("input", str(each.path)) for each in read], dict(flags)["output_dir"]
        for name, value in flags:
            if name in ("labels", "init_from", "output_dir"):
                within = value.removeprefix(written_in).replace("\\", "/").lstrip("/")
                pairs.append((name, str(target / within)))
            elif name != "input":
                pairs.append((name, value))
        with records.Result(draft / folder.FLAG_FILE, draft).writing(folder.ORIGIN) as flag_file:
            flag_file.write_text(flag_files.to_text(pairs), "utf-8")


def list_flags(path: Path, inputs: Sequence[Input], start: Path | None) -> list[tuple[str, str]]:
    """Returns the flags of `train` that name the files of a round at `path`, on painted inputs."""
    flags = [("input", str(each.path)) for each in inputs]
    flags += [("labels", str(path / LABELS / each.name)) for each in inputs]
    for name, value in inputs[0].reading.items():
        is_list = isinstance(value, tuple | list)
        flags.append((name, ",".join(map(str, value)) if is_list else str(value)))
    return [*flags, ("output_dir", str(path)), *([("init_from", str(start))] if start else [])]
