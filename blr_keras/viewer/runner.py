"""Training and applying a project's model: preparing each task, and taking in its results."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from pathlib import Path

from blr_keras import files
from blr_keras.data.labels.label_map import INSTANCES
from blr_keras.errors import InputError
from blr_keras.evaluation.views import slice_name
from blr_keras.imaging.pretrained.weights import SAM2
from blr_keras.pipeline import model_file
from blr_keras.pipeline.clean_up import CleanUp
from blr_keras.runs import folder
from blr_keras.runs.destinations import Destinations
from blr_keras.runs.predict_job import PredictJob
from blr_keras.training.request import Request
from blr_keras.viewer import checking
from blr_keras.viewer.activity import Activity
from blr_keras.viewer.painting import label_files
from blr_keras.viewer.painting.interpolation import interpolate
from blr_keras.viewer.painting.snapshot import Kind, Snapshot
from blr_keras.viewer.projects.project import Project
from blr_keras.viewer.running import messages, runs
from blr_keras.viewer.running.process import TrainingProcess
from blr_keras.viewer.running.runs import Run


@dataclasses.dataclass(frozen=True)
class Runner:
    """Each method starts slow work, and returns."""

    project: Project
    process: TrainingProcess
    activity: Activity

    def train(self, continues: bool = True, with_teacher: bool = False) -> None:
        """Trains on the paint of all images, from the last model if it `continues` and may."""
        self.activity.require_idle()
        project, last = self.project, self.project.run
        drawn = {name: image.drawing.snapshot for name, image in project.images.items()}
        planned = self._plan_run(drawn, last if continues else None)
        if with_teacher and planned.label_map.is_instances:
            raise InputError("The teacher does not follow numbered objects. Untick Teacher.")
        request = Request(project.recipe, teacher=SAM2.name if with_teacher else None)
        earlier = last if continues and last and last.can_start(planned) else None
        self._stop_once_in_doubt(drawn, earlier)
        if earlier:
            planned = dataclasses.replace(planned, earlier_j=earlier.list_expected_j())
            request = earlier.shorten(request)

        def train() -> messages.Finished:
            try:
                return self._train(planned, drawn, request, earlier)
            except Exception:
                project.use_run(last)  # This takes the previews away.
                raise

        def finish(finished: messages.Finished) -> str:
            assert finished.label_map
            done = dataclasses.replace(planned, label_map=finished.label_map, axis=finished.axis)
            done.finish()
            project.use_run(done)
            return self._conclude(finished.notes)

        text = "Continuing from the model" if earlier else "Starting afresh"
        self.activity.start(text, train, finish, can_cancel=True)

    def load_model(self, path: Path) -> None:
        """Makes a model the project's own, and applies it to the image that shows."""
        model, project = model_file.find(path), self.project
        target, image = project.choose_run_folder(may_resume=False), self.project.image

        def apply() -> messages.Finished:
            finished = self._perform(messages.Apply(model, image.input, target))
            runs.copy_model(model, target, folder.MODEL)
            return finished

        def finish(finished: messages.Finished) -> str:
            assert finished.label_map
            numbers = project.classes.adopt(finished.label_map)
            loaded = Run(target, "auto", finished.axis, finished.label_map, numbers, {})
            project.save()  # The run must not outlive the classes that it names.
            loaded.finish()
            project.use_run(loaded)
            return self._conclude(finished.notes)

        self.activity.start(f"Loading {model}", apply, finish, can_cancel=True)

    def apply(self) -> None:
        """Predicts the image that shows, without its paint."""
        run, image = self._require_run(), self.project.image
        if image.masks.result:
            raise InputError("These are this model's masks already. To change them, paint and run.")

        def apply() -> Sequence[str]:
            finished = self._perform(messages.Apply(run.model, image.input, run.path))
            self.project.use_run(run)
            return finished.notes

        self.activity.start(f"Segmenting {image.name}", apply, self._conclude, can_cancel=True)

    def apply_to_folder(self, images: Path, output: Path, clean_up: CleanUp) -> None:
        """Writes the masks of a folder of images into another, as `predict` does."""
        run, notes = self._require_run(), []
        task = PredictJob(run.model, images, Destinations(output), clean_up=clean_up)
        if self.project.classes.counted in run.numbers and not run.label_map.is_instances:
            notes.append("They hold classes. To count the objects: blr-keras measure --split.")
        text = f"Segmenting the images in {images}"
        self.activity.start(text, lambda: [*self._perform(task).notes, *notes], " ".join, True)

    def separate(self) -> None:
        """Separates the objects of the image that shows. What was said before is said again."""
        image, said = self.project.image, self.activity.status.text
        result, drawn, geometry = image.masks.result, image.drawing.snapshot, image.source.geometry
        assert result

        def finish(_: None) -> str:
            self.project.use_run(self.project.run)
            return said

        work = functools.partial(result.separate, geometry, drawn, self.activity.cancelled)
        self.activity.start(f"Separating the objects of {image.name}", work, finish, True)

    def _require_run(self) -> Run:
        if not self.project.run:
            raise InputError("There is no model yet. Run, or choose Model > Load.")
        return self.project.run

    def _plan_run(self, drawn: Mapping[str, Snapshot], earlier: Run | None) -> Run:
        project = self.project
        painted = {name: each for name, each in drawn.items() if each.slices}
        if not painted:
            raise InputError("Nothing is labelled yet. Paint on a slice first.")
        numbers = project.classes.sort(set[int]().union(*(x.numbers for x in painted.values())))
        if len(numbers) < 2:
            only = project.classes[numbers[0]]
            other = "Background too, or tick Whole mask" if only.id else "an object too"
            raise InputError(f"Only {only.title} is painted, and a run needs two. Paint {other}.")
        # Where objects end is learnt from outlines, and only by a model of that one class.
        slices = [each for snapshot in painted.values() for each in snapshot.slices.values()]
        has_outlines = any(each.outlines for each in slices)
        if earlier and earlier.label_map.is_instances:
            has_outlines |= any(each.kind == Kind.WHOLE for each in slices)
        are_instances = has_outlines and project.classes.is_only_counted(numbers)
        return Run(
            project.choose_run_folder(may_resume=True),
            project.recipe,
            self._choose_axis(painted),
            INSTANCES if are_instances else project.classes.to_label_map(numbers),
            numbers,
            {name: each.digest for name, each in painted.items()},
        )

    def _stop_once_in_doubt(self, drawn: Mapping[str, Snapshot], earlier: Run | None) -> None:
        """Holds a run back for whatever only the user can tell to be meant. Run again goes on."""
        doubts = []
        for name, snapshot in drawn.items():
            if thin := [plane for plane, each in snapshot.slices.items() if each.is_thin]:
                where = ", ".join(slice_name(self.project.images[name].source, *x) for x in thin)
                doubts.append(
                    f"A whole mask of {name} has only thin strokes ({where}), and all around them "
                    "would be learnt as background. If they are scribbles, untick Whole mask there."
                )
        if earlier and not earlier.digests:
            doubts.append(
                "The loaded model would forget some of what it learnt from labels that are not in "
                "this project. Add those images and labels, or untick Continue."
            )
        if new := [each for each in doubts if each not in self.project.doubts_shown]:
            self.project.doubts_shown.update(new)
            raise InputError(" ".join([*new, "To go on as it is, press Run again."]))

    def _choose_axis(self, painted: Mapping[str, Snapshot]) -> int:
        """Returns the last run's axis, so that its model still serves, or else the most painted."""
        counts = [sum(len(x.positions(axis)) for x in painted.values()) for axis in range(3)]
        last = self.project.run
        if last and last.axis is not None and counts[last.axis]:
            return last.axis
        for name in painted:
            if (axis := self.project.images[name].fixed_axis) is not None:
                return axis
        usual = self.project.image.choose_axis()
        return max(range(3), key=lambda axis: (counts[axis], axis == usual))

    def _train(
        self, planned: Run, drawn: Mapping[str, Snapshot], request: Request, earlier: Run | None
    ) -> messages.Finished:
        """Trains in the run's folder, and writes there all that is needed to repeat the run."""
        assert planned.axis is not None
        path, images, start = planned.path, self.project.images, None
        if planned.label_map.is_instances:  # The edge of a stroke would be learnt as an object's.
            drawn = {name: each.without_strokes(planned.numbers[1]) for name, each in drawn.items()}
        labels = {
            name: each.to_labels(planned.axis, planned.numbers, planned.label_map)
            for name, each in drawn.items()
        }
        for leftover in (runs.PRIVATE, runs.LABELS, runs.START):  # Of an unfinished run.
            if (path / leftover).exists():
                files.remove(path / leftover)
        if earlier:
            start = runs.copy_model(earlier.model, path, runs.START)
        flags = runs.list_flags(path, [images[name].input for name in planned.digests], start)
        inputs = [images[name].input for name in drawn]
        task = messages.Train(inputs, list(labels.values()), request, start, path, flags)
        shown = self.project.image

        def show_preview(preview: messages.Preview) -> None:
            masks = images[preview.watch.name].masks
            masks.show_preview(preview.watch.plane, preview.probabilities, planned.numbers)

        def show_interpolated() -> None:
            known = labels[shown.name]
            if known.whole and not self.project.run:  # A finished run's masks are better.
                with contextlib.suppress(CancelledError):  # The process answers that itself.
                    classes = interpolate(shown.source, known, self.activity.cancelled)
                    shown.masks.show_interpolated(classes, known.axis, planned.numbers)

        finished = self._perform(task, show_preview, show_interpolated)
        for name in planned.digests:
            with runs.writing(path, f"{runs.LABELS}/{name}") as partial:
                label_files.write(partial, images[name].source, drawn[name], labels[name])
        return finished

    def _perform(
        self,
        task: messages.Task,
        on_preview: Callable[[messages.Preview], None] = lambda _: None,
        meanwhile: Callable[[], None] = lambda: None,
    ) -> messages.Finished:
        def show(update: messages.Update) -> None:
            if isinstance(update, messages.Progress):
                self.activity.report(update.text, update.seconds_left)
            else:
                on_preview(update)

        return self.process.perform(task, self.activity.cancelled, show, meanwhile)

    def _conclude(self, warnings: Sequence[str]) -> str:
        return " ".join(
            [checking.summarise(self.project), *(f"Warning: {each}" for each in warnings)]
        )
