"""Training and applying a project's model: preparing each task, and taking in its results."""

import contextlib
import dataclasses
import importlib.util
import shutil
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from pathlib import Path

from blr_keras import files
from blr_keras.errors import InputError
from blr_keras.imaging.pretrained.weights import SAM2
from blr_keras.pipeline import model_file
from blr_keras.pipeline.clean_up import CleanUp
from blr_keras.runs import folder
from blr_keras.training.request import Request
from blr_keras.viewer.activity import Activity, Finish
from blr_keras.viewer.painting import label_files
from blr_keras.viewer.painting.interpolation import interpolate
from blr_keras.viewer.painting.snapshot import Snapshot
from blr_keras.viewer.projects.images import Image
from blr_keras.viewer.projects.project import Project
from blr_keras.viewer.running import messages, rounds
from blr_keras.viewer.running.process import TrainingProcess
from blr_keras.viewer.running.rounds import Round


def has_teacher() -> bool:
    """Whether the teacher's libraries are installed."""
    return all(map(importlib.util.find_spec, SAM2.modules))


@dataclasses.dataclass(frozen=True)
class Runner:
    """Each method starts slow work, and returns.

    Attributes:
        summarise: Says how good the masks of the image that shows are.
    """

    project: Project
    process: TrainingProcess
    activity: Activity
    summarise: Callable[[], str]

    def train(self, continues: bool = True, with_teacher: bool = False) -> None:
        """Trains on the paint of all images, from the last model if it `continues` and may."""
        self.activity.require_idle()
        project, last = self.project, self.project.round
        drawn = {name: image.drawing.snapshot for name, image in project.images.items()}
        planned = self._plan_round(drawn)
        request = Request(project.recipe, teacher=SAM2.name if with_teacher else None)
        earlier = last if continues and last and last.can_start(planned) else None
        if earlier:
            planned = dataclasses.replace(planned, earlier_j=earlier.list_expected_j())
            request = earlier.shorten(request)

        def work() -> Finish:
            try:
                finished = self._train(planned, drawn, request, earlier)
            except Exception:
                project.use_round(last)  # This takes the previews away.
                raise
            assert finished.label_map
            done = dataclasses.replace(planned, label_map=finished.label_map, axis=finished.axis)
            done.finish()

            def finish() -> str:
                project.use_round(done)
                project.remove_earlier_rounds()
                return self._conclude([*_warn_of_thin_masks(drawn), *finished.notes])

            return finish

        text = "Continuing from the model" if earlier else "Starting afresh"
        self.activity.start(text, work, can_cancel=True)

    def load_model(self, path: Path) -> None:
        """Makes a model the project's own, and applies it to the image that shows."""
        model, project = model_file.find(path), self.project
        target, image = project.choose_round_folder(may_resume=False), self._current

        def work() -> Finish:
            finished = self._perform(messages.Apply(model, image.input, target))
            with files.atomic(target / folder.MODEL) as draft:
                shutil.copyfile(model, draft)

            def finish() -> str:
                assert finished.label_map
                numbers = project.classes.adopt(finished.label_map)
                loaded = Round(target, "auto", finished.axis, finished.label_map, numbers, {})
                project.save()  # The round must not outlive the classes that it names.
                loaded.finish()
                project.use_round(loaded)
                return self._conclude(finished.notes)

            return finish

        self.activity.start(f"Loading {model}", work, can_cancel=True)

    def apply(self) -> None:
        """Predicts the image that shows, without its paint."""
        round_, image = self._require_round(), self._current
        if round_.load_masks(image.name):
            raise InputError("These are this model's masks already. To change them, paint and run.")

        def work() -> Finish:
            finished = self._perform(messages.Apply(round_.model, image.input, round_.path))
            self.project.use_round(round_)
            return lambda: self._conclude(finished.notes)

        self.activity.start(f"Segmenting {image.name}", work, can_cancel=True)

    def apply_to_folder(self, images: Path, output: Path, clean_up: CleanUp) -> None:
        """Writes the masks of a folder of images into another, as `predict` does."""
        task = messages.ApplyToFolder(self._require_round().model, images, output, clean_up)

        def work() -> Finish:
            finished = self._perform(task)
            return lambda: " ".join(finished.notes)

        self.activity.start(f"Segmenting the images in {images}", work, can_cancel=True)

    @property
    def _current(self) -> Image:
        return self.project.images[self.project.current]

    def _require_round(self) -> Round:
        if not self.project.round:
            raise InputError("There is no model yet. Run, or choose Model > Load.")
        return self.project.round

    def _plan_round(self, drawn: Mapping[str, Snapshot]) -> Round:
        project = self.project
        painted = {name: each for name, each in drawn.items() if each.slices}
        if not painted:
            raise InputError("Nothing is labelled yet. Paint on a slice first.")
        numbers = project.classes.sort(set[int]().union(*(x.numbers for x in painted.values())))
        if len(numbers) < 2:
            only = project.classes[numbers[0]]
            other = "Background too, or tick Whole mask" if only.id else "an object too"
            raise InputError(f"Only {only.title} is painted, and a run needs two. Paint {other}.")
        return Round(
            project.choose_round_folder(may_resume=True),
            project.recipe,
            self._choose_axis(painted),
            project.classes.to_label_map(numbers),
            numbers,
            {name: each.digest for name, each in painted.items()},
        )

    def _choose_axis(self, painted: Mapping[str, Snapshot]) -> int:
        """Returns the last run's axis, so that its model still serves, or else the most painted."""
        counts = [sum(len(x.positions(axis)) for x in painted.values()) for axis in range(3)]
        last = self.project.round
        if last and last.axis is not None and counts[last.axis]:
            return last.axis
        if any(self.project.images[name].source.is_sequence for name in painted):
            return 0
        usual = self._current.choose_axis()
        return max(range(3), key=lambda axis: (counts[axis], axis == usual))

    def _train(
        self, planned: Round, drawn: Mapping[str, Snapshot], request: Request, earlier: Round | None
    ) -> messages.Finished:
        """Trains in the round's folder, and writes there all that is needed to repeat the run."""
        assert planned.axis is not None
        path, images, start = planned.path, self.project.images, None
        sources = {name: images[name].source for name in drawn}
        labels = {
            name: each.to_labels(planned.axis, planned.numbers, planned.label_map)
            for name, each in drawn.items()
        }
        path.mkdir(parents=True, exist_ok=True)
        for leftover in (rounds.PRIVATE, rounds.LABELS, rounds.START):  # Of an unfinished run.
            if (path / leftover).exists():
                files.remove(path / leftover)
        if earlier:
            start = Path(shutil.copyfile(earlier.model, path / rounds.START))
        flags = rounds.list_flags(path, [images[name].input for name in planned.digests], start)
        inputs = [images[name].input for name in drawn]
        task = messages.Train(inputs, list(labels.values()), request, start, path, flags)
        shown = self._current

        def show(update: messages.Update) -> None:
            if isinstance(update, messages.Preview):
                masks = images[update.watch.name].masks
                masks.show_preview(update.watch.plane, update.probabilities, planned.numbers)
            else:
                self.activity.report(update.text, update.seconds_left)

        def show_interpolated() -> None:
            known = labels[shown.name]
            if known.whole and not self.project.round:  # A finished run's masks are better.
                with contextlib.suppress(CancelledError):  # The process answers that itself.
                    classes = interpolate(shown.source, known, self.activity.cancelled)
                    shown.masks.show_classes(classes, known.axis, planned.numbers)

        finished = self.process.perform(task, self.activity.cancelled, show, show_interpolated)
        for name in planned.digests:
            label_files.write(path / rounds.LABELS / name, sources[name], drawn[name], labels[name])
        return finished

    def _perform(self, task: messages.Task) -> messages.Finished:
        def show(update: messages.Update) -> None:
            if isinstance(update, messages.Progress):
                self.activity.report(update.text, update.seconds_left)

        return self.process.perform(task, self.activity.cancelled, show)

    def _conclude(self, warnings: Sequence[str]) -> str:
        return " ".join([self.summarise(), *(f"Warning: {each}" for each in warnings)])


def _warn_of_thin_masks(drawn: Mapping[str, Snapshot]) -> list[str]:
    names = [name for name, each in drawn.items() if any(x.is_thin for x in each.slices.values())]
    return [
        f"A whole mask of {name} has only thin strokes, so all around them was learnt as "
        "background. If they are scribbles, untick Whole mask there."
        for name in names
    ]
