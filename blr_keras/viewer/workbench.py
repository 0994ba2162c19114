"""All that the panel does, without Qt. No method here waits for a slow thing, but `close`."""

import itertools
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from blr_keras import data
from blr_keras.errors import InputError
from blr_keras.runs import held_warnings
from blr_keras.viewer import checking
from blr_keras.viewer.activity import Activity, describe_error
from blr_keras.viewer.painting import label_files
from blr_keras.viewer.painting.label_files import GivenLabels
from blr_keras.viewer.painting.snapshot import Plane, Voxel
from blr_keras.viewer.projects import export, store
from blr_keras.viewer.projects.images import ArrayImage, Image
from blr_keras.viewer.projects.outside import OutsideError
from blr_keras.viewer.projects.project import Project
from blr_keras.viewer.results import edits
from blr_keras.viewer.results.result import Corrected, Result
from blr_keras.viewer.runner import Runner
from blr_keras.viewer.running import messages
from blr_keras.viewer.running.process import TrainingProcess
from blr_keras.viewer.running.runs import Run

_SECONDS_TO_RETRY = 2.0  # After a save has failed.


class Workbench:
    """A project, the image that shows, and the work in hand. Call `poll` several times a second.

    Attributes:
        save_error: Why the project cannot be saved, for as long as that is so.
        question: Why a project was not opened, if the user may `allow` it.
    """

    def __init__(self, process: TrainingProcess | None = None) -> None:
        self.activity = Activity("Add an image, or open a project.")
        self.process, self.save_error = process or TrainingProcess(), ""
        self.question: OutsideError | None = None
        self._project: Project | None = None
        self._next_save, self._version = 0.0, 0
        self._last_folder: Path | None = None
        self._separated: Result | None = None  # Not to be tried again, if that has failed.

    @property
    def is_open(self) -> bool:
        return self._project is not None

    @property
    def project(self) -> Project:
        if not self._project:
            raise InputError("Add an image first.")
        return self._project

    @property
    def image(self) -> Image:
        """The image that shows."""
        return self.project.image

    @property
    def runner(self) -> Runner:
        """Trains and predicts, with all the paint there is by now."""
        self._save()
        return Runner(self.project, self.process, self.activity)

    def poll(self, wait: bool = False) -> None:
        """Saves what has changed, and finishes work that has ended, or with `wait` once it has."""
        if self._project and self.image.drawing.version != self._version:
            self._version, self.activity.error = self.image.drawing.version, ""
        self.activity.poll(wait)
        result = self.image.masks.result if self._project and not self.activity.is_busy else None
        if result and result.lacks_objects and result is not self._separated:
            self._separated = result
            Runner(self.project, self.process, self.activity).separate()
            self.activity.poll(wait)
        if self._project and (wait or time.monotonic() >= self._next_save):
            try:
                self._project.save()
                self.save_error = ""
            except (InputError, OSError) as error:
                self.save_error = f"Not saved. {describe_error(error)}"
                self._next_save = time.monotonic() + _SECONDS_TO_RETRY

    def close(self) -> None:
        """Stops any run, waits for any export, and saves."""
        self.cancel()
        self.process.close()
        self.activity.poll(wait=True)
        if self._project:
            self.image.drawing.end_stroke()
            self._separated = self.image.masks.result
        self.poll(wait=True)
        if self._project:
            self._project.close()
            self._project = None

    def cancel(self) -> None:
        """Stops any run. Its checkpoint stays."""
        self.activity.cancelled.set()
        self.process.cancel()

    def attach(self, project: Project, note: str = "") -> str:
        """Goes on with an open project, and returns what it tells the user."""
        try:
            problem = _show_readable_image(project)
            if self._project:
                self._save()
        except Exception:
            project.close()
            raise
        if self._project:
            self._project.close()
        self._project, self._version = project, project.image.drawing.version
        store.remember(project)
        self.process.warm_up()
        self.activity.say(text := _join(note, problem, checking.summarise(project)))
        return text

    def open(self, path: Path) -> None:
        """Opens a project, or the latest work on an image. The open one stays until then."""
        if not (self._project and path.absolute() == self._project.path):
            self._open(path, lambda: store.open_path(path))

    def allow(self, question: OutsideError) -> None:
        """Lets a project read the files outside it that the user was asked about, and opens it."""
        store.allow(question)
        self.open(question.project)

    def start_project(self, path: Path) -> None:
        """Starts a new project on an image, whatever work there is on it."""
        self._open(path, lambda: (store.create(store.read_input(path)), ""))

    def add(self, given: Sequence[Path | ArrayImage], note: str = "") -> None:
        """Adds images, and shows the last. Without a project, the first one opens or starts one."""
        project, notes = self._project, [note]
        if not project:
            self._open(given[0].name, lambda: _open_first(given[0]), given[1:])
            return

        def prepare() -> list[Image]:
            added: list[Image] = []
            for each in given:
                input = store.read_input(each) if isinstance(each, Path) else each
                added.append(project.prepare(input, beside=added))
                if isinstance(input, messages.Input):
                    notes.extend(store.convert_earlier_work(input))
            return added

        def finish(added: list[Image]) -> str:
            for image in added:
                project.add(image)
            store.remember(project)
            return _join(*notes, store.mention_others(project), checking.summarise(project))

        self.activity.start(f"Opening {given[0].name}", prepare, finish)

    def select(self, name: str) -> None:
        """Shows another of the images."""
        self.image.drawing.end_stroke()
        self.project.images[name].open()
        self.project.current = name
        self._version = self.image.drawing.version
        self.activity.say(checking.summarise(self.project))

    def remove_image(self, name: str) -> None:
        """Takes an image out of the list. Its files stay in the folder."""
        self.activity.require_idle()
        others = [each for each in self.project.images if each != name]
        if not others:
            raise InputError("A project needs an image. Add another first, or start a new project.")
        if name == self.project.current:
            self.select(others[0])
        del self.project.images[name]

    def remove_class(self, number: int) -> None:
        self.activity.require_idle()
        self._save()
        project, title = self.project, self.project.classes[number].title
        for image in project.images.values():
            if number in image.drawing.snapshot.numbers:
                raise InputError(f"{title} is painted on {image.name}. Erase it there first.")
        if run := next((each for each in project.runs if number in each.numbers), None):
            raise InputError(
                f"{run.title} predicts {title}. Run without that class, and then choose Project > "
                "Remove other runs."
            )
        project.classes.remove(number)

    def count_objects(self, number: int | None) -> None:
        """Makes one class, or none, the class of objects. `poll` then has them separated."""
        self.activity.require_idle()
        self.project.classes.count(number)
        self.project.use_run(self.project.run)

    def go_to_run(self, run: Run) -> None:
        """Makes a run the one that shows, is exported and is continued. The paint stays."""
        self.activity.require_idle()
        self.project.use_run(run)
        self.activity.say(checking.summarise(self.project))

    def remove_other_runs(self) -> None:
        self.activity.require_idle()
        self.project.remove_other_runs()

    def remove_object(self, voxel: Voxel) -> None:
        """Takes the whole object at a voxel out of the masks, of this run and of any other."""
        image, masks = self.image, self._require_masks()
        assert image.masks.result
        time_axis, axis = image.source.geometry.time_axis, image.masks.result.axis
        edits.remove_object(image.drawing, masks, voxel, axis, time_axis)

    def join_objects(self, voxel: Voxel, axis: int) -> None:
        """Joins the object at a voxel to the nearest other one on its slice of `axis`."""
        image, masks = self.image, self._require_masks()
        edits.join_objects(image.drawing, masks, voxel, axis, image.source.geometry.time_axis)

    def load_labels(self, path: Path, blank_is_unlabelled: bool = True, kind: str = "auto") -> None:
        """Paints labels from a file or a folder onto the image, by those `LabelRules`."""
        image = self.image
        rules = data.LabelRules(blank_is_unlabelled=blank_is_unlabelled, kind=kind)

        def read() -> tuple[GivenLabels, list[str]]:
            own = label_files.find_for_image(path, image.name)
            with held_warnings.holding() as held:
                given = label_files.read_file(own, image.source, rules)
                return given, held.take() + store.convert_earlier_work(image.input, given.labels)

        self._take_labels(f"Reading {path}", read)

    def load_label_array(self, ids: np.ndarray) -> None:
        """Paints the labels of a layer onto the image."""
        source = self.image.source
        self._take_labels("Reading the layer", lambda: (label_files.read_array(ids, source), []))

    def watch(self, plane: Plane) -> None:
        """Says which slice shows, so that a run previews it."""
        self.process.watch(messages.Watch(self.image.name, plane))

    def next_to_check(self) -> Plane:
        return checking.next_to_check(self.image)

    def accept(self, plane: Plane) -> None:
        """Makes the mask that shows on a slice its label."""
        masks, run = self.image.masks, self.project.run
        if not masks.numbers.covers(plane):
            raise InputError("There is no mask to accept on this slice yet. Run first.")
        outlines = masks.objects[plane.key] if run and run.label_map.is_instances else None
        self.image.drawing.accept(plane, masks.numbers[plane.key], outlines)

    def suggest_folder(self, suffix: str) -> Path:
        """Returns a new folder beside the last one that was made, the project or its image."""
        project = self.project
        file = self.image.input.path
        beside = project.path if not project.is_draft else file
        is_hidden = project.is_draft and file.is_relative_to(project.path)
        parent = self._last_folder or (Path.cwd() if is_hidden else beside.parent)
        name = self.image.name if project.is_draft else project.path.name.removesuffix("-project")
        numbers = itertools.chain([""], (f"-{n}" for n in itertools.count(2)))
        return next(x for n in numbers if not (x := parent / f"{name}-{suffix}{n}").exists())

    def save_as(self, target: Path) -> None:
        """Copies the project into a new folder, with its images, and goes on there."""
        project, target = self.project, self._start_writing(target)
        copied = project.list_runs_to_copy()
        left_out = [each.title for each in project.runs if each not in copied]

        def finish(paths: dict[str, Path]) -> str:
            earlier, self._last_folder = project.path, target.parent
            project.continue_in(target, paths)
            store.remember(project)
            store.discard_draft(earlier)
            linked = ", ".join(name for name, path in paths.items() if path.is_absolute())
            note = f" It only links to {linked}, whose data is in further files." * bool(linked)
            if left_out:
                note += f" It lacks {', '.join(left_out)}, which held images that you removed."
            return f"The project is in {target}, and is saved there as you go.{note}"

        text = f"Copying the project to {target}"
        self.activity.start(text, lambda: project.copy_to(target), finish)

    def export(self, target: Path, options: export.Options) -> None:
        """Writes the labels and any results into a new folder."""
        target = self._start_writing(target)
        planned = export.Export(self.project, target, options)

        def finish(notes: list[str]) -> str:
            self._last_folder = target.parent
            return _join(f"Exported to {target}.", *notes)

        self.activity.start(f"Exporting to {target}", planned.write, finish)

    def _require_masks(self) -> Corrected:
        """Returns the masks that show, for a click on one of their objects."""
        self.image.drawing.end_stroke()
        masks = self.image.masks
        if not (masks.result and masks.corrected):
            raise InputError("There are no objects to click on yet. Run first.")
        if masks.result.lacks_objects or masks.numbers.patch:
            raise InputError(
                "These masks are not final. Wait for them, or after Cancel tick Objects anew."
            )
        return masks.corrected

    def _save(self) -> None:
        self.image.drawing.end_stroke()
        self.project.save()

    def _start_writing(self, target: Path) -> Path:
        """Brings the project up to date for a copy, and returns the copy's absolute path."""
        if self.project.is_draft and target.absolute().is_relative_to(self.project.path):
            raise InputError("The draft's own folder is only temporary. Choose another place.")
        self.image.drawing.end_stroke()
        self.project.classes.include(self.image.drawing.snapshot.numbers)
        return target.absolute()

    def _open(
        self,
        name: object,
        open_project: Callable[[], tuple[Project, str]],
        further_images: Sequence[Path | ArrayImage] = (),
    ) -> None:
        def finish(opened: tuple[Project, str]) -> str:
            text = self.attach(*opened)
            if further_images:
                self.add(further_images, note=opened[1])
            return text

        def open_or_ask() -> tuple[Project, str]:
            try:
                return open_project()
            except OutsideError as error:
                self.question = error
                raise

        self.activity.start(f"Opening {name}", open_or_ask, finish)

    def _take_labels(self, text: str, read: Callable[[], tuple[GivenLabels, list[str]]]) -> None:
        project, image = self.project, self.image

        def finish(result: tuple[GivenLabels, list[str]]) -> str:
            given, notes = result
            count, replaced = project.take_labels(image, given)
            said = [f"Loaded {count} labelled slice{'s' * (count != 1)}: see the list."]
            if given.labels.objects:
                said.append("Each id is one object: for classes, Undo and load them As classes.")
            if replaced:
                said.append(f"They replace your paint on {replaced}, which Undo brings back.")
            return _join(*said, *notes, store.mention_others(project))

        self.activity.start(text, read, finish)


def _join(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def _open_first(given: Path | ArrayImage) -> tuple[Project, str]:
    """Opens the latest work on an image, or starts a project on it."""
    if isinstance(given, Path):
        return store.open_path(given)
    if file := given.find_file():
        return store.open_path(file.path, **file.reading)
    return store.create(given), ""


def _show_readable_image(project: Project) -> str:
    """Makes an image that can be read the current one, and says why not the one that was."""
    problems = []
    for name in sorted(project.images, key=lambda name: name != project.current):
        try:
            project.images[name].open()
        except InputError as error:
            problems.append(f"The image {name} of {project.path} cannot be opened. {error}")
        else:
            project.current = name
            return " ".join(problems)
    raise InputError(problems[0] if problems else f"{project.path} lists no image. Start anew.")
