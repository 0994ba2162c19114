"""A project: a folder with images, their paint, the classes, and every run.

project.json      the classes, the images and the settings
images/NAME/      an image's own files, unless the image is linked
paint/NAME.npz    an image's labelled slices, joins and removals
runs/NUMBER/      a `Run`
"""

import dataclasses
import itertools
import json
import os
import shutil
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, Self

import filelock

from blr_keras import files
from blr_keras.errors import InputError, reading
from blr_keras.saved.projects import upgrade
from blr_keras.viewer.painting.classes import Classes
from blr_keras.viewer.painting.drawing import Drawing
from blr_keras.viewer.painting.label_files import GivenLabels
from blr_keras.viewer.painting.paint_file import load_paint, save_paint
from blr_keras.viewer.projects import images
from blr_keras.viewer.projects.images import ArrayImage, Image
from blr_keras.viewer.projects.outside import OutsideError, find_outside
from blr_keras.viewer.results.result import Result
from blr_keras.viewer.running.messages import Input
from blr_keras.viewer.running.runs import Run, locate_masks

FILE_NAME = "project.json"
FORMAT_VERSION = 4
_IMAGES, _PAINT, _RUNS, _LOCK = "images", "paint", "runs", ".lock"


def is_project(path: Path) -> bool:
    """Whether a folder is a project, and not one of another program's."""
    file = path / FILE_NAME
    return os.path.isfile(file) and (path / _PAINT).is_dir()  # noqa: PTH113 It never raises.


def require_new(target: Path) -> None:
    """Refuses to make a folder where something would be lost."""
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise InputError(f"{target} exists, and is not an empty folder. Name a new folder.")


class Project:
    """An open project, which no other viewer can open until it is closed.

    Attributes:
        is_draft: Whether the user has yet to choose the project's place. A draft links its images.
        current: The name of the image that was shown last.
        recipe: The name of the recipe for the next run.
        runs: The finished runs, the oldest first.
        run: The run that shows, is exported and is continued: the last, unless the user went back.
        compared: Another run, whose masks show as outlines.
        doubts_shown: The messages with which a run has been held back once, since the opening.
    """

    def __init__(self, path: Path, is_draft: bool) -> None:
        self.path, self.is_draft, self._lock = path, is_draft, _lock(path)
        self.classes, self.images = Classes(), dict[str, Image]()
        self.current, self.recipe = "", "auto"
        self.runs: list[Run] = []
        self.run: Run | None = None
        self.compared: Run | None = None
        self.doubts_shown = set[str]()
        self._saved_text, self._saved_versions = "", dict[str, int]()

    @classmethod
    def create(cls, path: Path, is_draft: bool = True) -> Self:
        """Makes a project with no images."""
        (path / _PAINT).mkdir(parents=True)
        return cls(path, is_draft)

    @classmethod
    def open(cls, path: Path, allowed: Collection[str] | None) -> Self:
        """Opens the project in a folder.

        Args:
            path: The folder.
            allowed: The real paths outside the folder that the project may read. None allows any.

        Raises:
            OutsideError: If the project refers to other paths. Nothing has been loaded then.
        """
        with reading(path / FILE_NAME):
            content = json.loads(files.read_text(path / FILE_NAME))
            if content["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} was saved by a newer blr_keras. Upgrade to open it.")
            inputs = [
                Input(images.to_file_name(each["name"]), path / each["path"], each["reading"])
                for each in content["images"]
            ]
            if allowed is not None and (unknown := find_outside(path, inputs) - set(allowed)):
                raise OutsideError(path, unknown)
            project = cls(path, content["is_draft"])
            try:
                project._load(upgrade(content), inputs)
            except Exception:
                project.close()
                raise
        return project

    @property
    def image(self) -> Image:
        """The current image."""
        return self.images[self.current]

    def close(self) -> None:
        for image in self.images.values():
            image.drawing.is_closed = True
        self._lock.release()

    def save(self) -> None:
        """Writes whatever has changed."""
        changed = [
            each
            for each in self.images.values()
            if self._saved_versions.get(each.name) != each.drawing.version
        ]
        for each in changed:
            self.classes.include(each.drawing.snapshot.numbers)
        text = self._to_text()
        if text == self._saved_text and not changed:
            return
        if not (self.path / _PAINT).is_dir():
            raise InputError(
                f"The project is no longer at {self.path}, so nothing is being saved. Put it back "
                "before you close the window."
            )
        files.write_text(self.path / FILE_NAME, text)  # Its time tells which work is the latest.
        self._saved_text = text
        for each in changed:
            save_paint(self.path / _PAINT / f"{each.name}.npz", each.drawing.snapshot)
            self._saved_versions[each.name] = each.drawing.version

    def prepare(self, given: Input | ArrayImage, beside: Sequence[Image] = ()) -> Image:
        """Returns an image to `add`, `beside` any others. It may copy the data, which is slow."""
        others = [*self.images.values(), *beside]
        if isinstance(given, ArrayImage):
            given = given.find_file() or given
        key = images.identify(given.open()) if isinstance(given, Input) else None
        if known := next((x for x in others if key in x.keys), None):
            return known
        name = self._choose_name(given.name, [each.name for each in others])
        folder = self.path / _IMAGES / name
        if isinstance(given, ArrayImage):
            given.write(folder / f"{name}.tif")
            input = Input(name, folder / f"{name}.tif", given.reading)
        else:
            input = Input(name, given.path.absolute(), images.drop_defaults(given.reading))
            input = input if self.is_draft else images.copy_input(input, folder)
        source = input.open()
        image = Image(input, Drawing(source.shape), [key or images.identify(source)])
        image.open()
        return image

    def add(self, image: Image) -> None:
        """Adds an image unless it is there already, and makes it the current one."""
        self.images[image.name], self.current = image, image.name
        self._show(image)

    def take_labels(self, image: Image, given: GivenLabels) -> tuple[int, int]:
        """Paints labels onto an image. Returns their count of slices, and how many had paint."""
        paint = given.to_paint(image.drawing.shape, self.classes.adopt(given.labels.label_map))
        replaced = len(paint.keys() & image.drawing.snapshot.slices.keys())
        image.drawing.replace(paint)
        self.use_run(self.run)  # The labels may have brought a class of objects.
        image.keys = list(dict.fromkeys([*image.keys, images.identify(image.source, given.labels)]))
        return len(paint), replaced

    def choose_run_folder(self, may_resume: bool) -> Path:
        """Returns the folder for the next run, or with `may_resume` that of an unfinished run."""
        folders = self._list_run_folders()
        if folders and may_resume and not Run.open(folders[-1]):
            return folders[-1]
        return self.path / _RUNS / f"{int(folders[-1].name) + 1 if folders else 1:04d}"

    def use_run(self, run: Run | None) -> None:
        """Shows the masks of a run, which may be new, with the present class of objects."""
        if run and run not in self.runs:
            self.runs.append(run)
        if run and run == self.compared:  # The two change places.
            self.compared = self.run
        self.run = run
        for each in self.runs:
            self.classes.include(each.numbers)
        for image in self.images.values():
            self._show(image)

    def compare(self, run: Run | None) -> None:
        """Shows the outlines of another run's masks, or of none."""
        self.compared = run
        for image in self.images.values():
            image.masks.compare(self._load_result(run, image))

    def remove_other_runs(self) -> None:
        """Removes all finished runs but the one that shows."""
        self.compare(None)
        for each in [x for x in self.runs if x != self.run]:
            self.runs.remove(each)
            each.remove()

    def list_runs_to_copy(self) -> list[Run]:
        """Leaves out other runs that hold labels and pictures of an image that has been removed."""
        return [x for x in self.runs if x == self.run or x.list_images() <= self.images.keys()]

    def copy_to(self, target: Path) -> dict[str, Path]:
        """Writes the project into a new folder, with its images.

        Returns:
            By name, each image's path within that folder, or its absolute path if it is linked.
        """
        require_new(target)
        with files.atomic(target) as partial:
            copy = Project.create(partial, is_draft=False)
            copy.close()  # Windows cannot rename a folder with a held lock.
            copy.classes = Classes(self.classes)
            for name, image in self.images.items():
                input = images.copy_input(image.input, partial / _IMAGES / name)
                copy.add(Image(input, image.drawing, image.keys))
            copy.current, copy.recipe = self.current, self.recipe
            copy.runs, copy.run = self.list_runs_to_copy(), self.run
            copy.save()
            for run in copy.runs:
                shutil.copytree(run.path, partial / _RUNS / run.path.name, symlinks=True)
        return {name: copy.shorten(image.input.path) for name, image in copy.images.items()}

    def continue_in(self, target: Path, paths: dict[str, Path]) -> None:
        """Goes on in the folder that `copy_to` has made, with any paint that has come since."""
        lock = _lock(target)
        self._lock.release()
        self.path, self.is_draft, self._lock = target, False, lock
        self._saved_text, self._saved_versions = "", {}
        for name, image in self.images.items():
            image.input = dataclasses.replace(image.input, path=target / paths[name])
        self._open_runs(self.run.path.name if self.run else None)
        self.save()

    def _load(self, content: dict[str, Any], inputs: Sequence[Input]) -> None:
        self.classes = Classes.from_config(content["classes"])
        self.current, self.recipe = content["current"], content["recipe"]
        for input, each in zip(inputs, content["images"], strict=True):
            paint, shape = self.path / _PAINT / f"{input.name}.npz", each["shape"]
            drawing = load_paint(paint, shape) if paint.exists() else Drawing(shape)
            self.images[input.name] = Image(input, drawing, each["keys"])
            self.classes.include(drawing.snapshot.numbers)
            self._saved_versions[input.name] = drawing.version
        self._open_runs(content["shown_run"])

    def _open_runs(self, shown: str | None) -> None:
        """Finds the finished runs, and shows the one whose folder is named, or else the last."""
        self.runs, self.compared = list(filter(None, map(Run.open, self._list_run_folders()))), None
        named = [each for each in self.runs if each.path.name == shown]
        self.use_run((named or self.runs)[-1] if self.runs else None)

    def _show(self, image: Image) -> None:
        image.masks.show(self._load_result(self.run, image), self.classes.counted)
        image.masks.compare(self._load_result(self.compared, image))

    def _load_result(self, run: Run | None, image: Image) -> Result | None:
        if not (run and (folder := locate_masks(run.path, image.name)).exists()):
            return None
        return Result(folder, image.drawing.shape, run.numbers, self.classes.counted)

    def shorten(self, path: Path) -> Path:
        """Returns a path within the project as a relative one, and any other as it is."""
        return path.relative_to(self.path) if path.is_relative_to(self.path) else path

    def _to_text(self) -> str:
        content = {
            "format_version": FORMAT_VERSION,
            "is_draft": self.is_draft,
            "classes": self.classes.to_config(),
            "images": [x.to_config(self.shorten(x.input.path)) for x in self.images.values()],
            "current": self.current,
            "recipe": self.recipe,
            "shown_run": self.run.path.name if self.run and self.run != self.runs[-1] else None,
        }
        return json.dumps(content, indent=1) + "\n"

    def _choose_name(self, wanted: str, in_use: Sequence[str]) -> str:
        """Returns a name that no image has, nor has had, even where files ignore the case."""
        stored = [x.stem for x in (self.path / _PAINT).iterdir()]
        stored += [x.name for x in (self.path / _IMAGES).glob("*")]
        taken, name = {x.casefold() for x in (*in_use, *stored)}, images.to_file_name(wanted)
        names = itertools.chain([name], (f"{name[:70]}-{n}" for n in itertools.count(2)))
        return next(each for each in names if each.casefold() not in taken)

    def _list_run_folders(self) -> list[Path]:
        folders = (x for x in (self.path / _RUNS).glob("*") if x.name.isdecimal())
        return sorted(folders, key=lambda folder: int(folder.name))


def _lock(path: Path) -> filelock.BaseFileLock:
    """Keeps other viewers out, which would overwrite the paint. A crash releases it."""
    lock = filelock.FileLock(path / _LOCK, thread_local=False)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"{path} is open in a viewer already. Go on in that one.") from None
    except OSError as error:
        raise InputError(f"{path} may not be written. Open a copy of it that may.") from error
    return lock
