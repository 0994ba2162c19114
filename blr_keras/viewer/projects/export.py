"""Writing a project's results for other programs."""

import dataclasses
import shutil
import threading
from collections.abc import Mapping
from pathlib import Path

from blr_keras import data, evaluation, files
from blr_keras.data.labels.label_map import INSTANCES
from blr_keras.errors import InputError
from blr_keras.evaluation.objects.mesh import write_surfaces
from blr_keras.evaluation.objects.table import tabulate
from blr_keras.pipeline.clean_up import CleanUp
from blr_keras.runs import folder
from blr_keras.runs.destinations import Destinations
from blr_keras.viewer.painting import label_files
from blr_keras.viewer.painting.classes import Classes
from blr_keras.viewer.painting.snapshot import Snapshot
from blr_keras.viewer.projects.images import Image
from blr_keras.viewer.projects.project import Project, require_new
from blr_keras.viewer.results.finished import finish_masks
from blr_keras.viewer.results.result import Result
from blr_keras.viewer.running import runs

MESHES, RUN = "meshes", "run"


@dataclasses.dataclass(frozen=True)
class Options:
    """What to export beside the masks, the labels and the model.

    Attributes:
        clean_up: The clean-up to apply to the shown masks, beyond the run's own.
        table: Whether to measure the objects.
        mesh: The extension of the meshes, if any are wanted.
    """

    clean_up: CleanUp = dataclasses.field(default_factory=lambda: CleanUp(min_size=0))
    table: bool = True
    mesh: str | None = None


class Export:
    """Takes the paint and the classes as they are now, so that the user may go on meanwhile."""

    def __init__(self, project: Project, target: Path, options: Options) -> None:
        require_new(target)
        self._project, self._target, self._options = project, target, options
        self._classes, self._run = Classes(project.classes), project.run
        self._drawn: Mapping[str, Snapshot] = {
            name: image.drawing.snapshot for name, image in project.images.items()
        }
        if not self._run and not any(each.slices for each in self._drawn.values()):
            raise InputError("There is nothing to export yet. Paint on a slice first.")
        self._tables: list[evaluation.ObjectTable] = []
        self._notes: list[str] = []

    def write(self) -> list[str]:
        """Writes the folder, and returns what the user should know about it."""
        images, run = self._project.images, self._run
        with files.atomic(self._target) as partial:
            partial.mkdir()
            for name, drawn in self._drawn.items():
                if drawn.slices:
                    self._write_labels(partial / runs.LABELS / name, images[name], drawn)
                if result := images[name].masks.result:
                    self._write_masks(partial, name, result)
                elif run:
                    self._notes.append(f"{name} has no masks: apply the model to it, or run.")
            if self._tables:
                evaluation.write_objects(partial / folder.OBJECTS, self._tables)
            if run:
                shutil.copyfile(run.model, partial / folder.MODEL)
            if run and run.digests:
                run.copy_run(partial / RUN, self._target / RUN, [x.input for x in images.values()])
        seen = {name: each.digest for name, each in self._drawn.items() if each.slices}
        if not run:
            self._notes.append("It holds only the labels, since nothing has been run yet.")
        elif seen != run.digests:
            self._notes.append("The masks hold your latest paint, but the model has not learnt it.")
        return self._notes

    def _write_labels(self, path: Path, image: Image, drawn: Snapshot) -> None:
        numbers = self._classes.sort(drawn.numbers)
        axis = image.fixed_axis
        if axis is None:
            axis = max(range(3), key=lambda a: len(drawn.positions(a)))
        label_map = self._classes.to_label_map(numbers)
        if drawn.has_outlines and self._classes.is_only_counted(numbers):
            label_map = INSTANCES
        elif drawn.has_outlines:
            self._notes.append(f"The labels of {image.name} hold classes, not numbered objects.")
        label_files.write(path, image.source, drawn, drawn.to_labels(axis, numbers, label_map))

    def _write_masks(self, partial: Path, name: str, result: Result) -> None:
        """Writes an image's masks and any mesh, in the classes' present names and colours."""
        source, drawn, options = self._project.images[name].source, self._drawn[name], self._options
        if result.lacks_objects:
            result.separate(source.geometry, drawn, threading.Event())
        found = finish_masks(result, drawn, self._classes, source, options.clean_up)
        for subfolder, (slices, label_map) in found.files.items():
            path = Destinations(partial / subfolder).for_case(name, source).masks
            data.write_masks(path, slices, source, label_map)
        if options.table:
            self._tables.append(tabulate(found.objects, source, name, with_intensity=True))
        if options.mesh and source.geometry.time_axis is not None:
            self._notes.append(f"{name} is a time series, so it has no mesh.")
        elif options.mesh:
            try:
                write_surfaces(partial / MESHES / f"{name}{options.mesh}", found.objects, source)
            except InputError as error:
                self._notes.append(f"{name} has no mesh. {error}")
