"""Running the teacher on a job's inputs, as far as it is of use and there is time."""

import dataclasses
from pathlib import Path

import numpy as np
from absl import logging

from blr_keras.data import Labels
from blr_keras.pipeline import outlines
from blr_keras.pipeline.prepared_input import PreparedInput
from blr_keras.pipeline.propagated import PropagatedLabels, weigh
from blr_keras.pipeline.slices import Stream
from blr_keras.pipeline.stages.mix import LEAST_WEIGHT
from blr_keras.pipeline.teacher import Teacher
from blr_keras.runs import records
from blr_keras.training import events


@dataclasses.dataclass(frozen=True)
class Teaching:
    """How to run `--teacher`.

    Attributes:
        name: Value of that flag.
        root: The folder in whose hidden folder the teacher's results are kept, if any.
        listener: Gets the teacher's progress.
        stride: A call tracks through every `stride`th slice.
    """

    name: str
    root: Path | None
    listener: events.Listener = events.ignore
    stride: int = 1

    def __call__(self, labels: Labels, prepared: PreparedInput[Stream]) -> PropagatedLabels | None:
        """Returns the teacher's masks for an input, unless the teacher is of no use there."""
        teacher = self.try_out(labels, prepared)
        return self.propagate_labels(teacher, self.stride) if teacher else None

    @property
    def cache(self) -> Path | None:
        """The folder for the teacher's results."""
        return self.root and self.root / records.FOLDER / "teacher"

    def try_out(self, labels: Labels, prepared: PreparedInput[Stream]) -> Teacher | None:
        """Returns the teacher for an input, unless interpolated labels would outweigh it anyway."""
        teacher = Teacher(self.name, prepared.raw, labels, self.cache)
        if np.isnan(teacher.error):
            logging.warning(
                "One labelled slice cannot validate the teacher. It gets half the weight."
            )
            return teacher
        logging.info(
            "On labelled slices that it is not shown, the teacher has a J of %.2f.",
            1 - teacher.error,
        )
        if labels.whole:
            interpolated = outlines.interpolate_best(labels, prepared.motion)
            if 1 - weigh(teacher.error, [interpolated]).min() <= LEAST_WEIGHT:
                logging.info("Interpolated labels do far better, so the teacher is left out.")
                return None
        return teacher

    def propagate_labels(self, teacher: Teacher, stride: int) -> PropagatedLabels:
        """Has the teacher track every `stride`th slice, and reports its progress."""

        def report(done: int, count: int, seconds_left: float) -> None:
            self.listener(events.SliceTracked(done, count, seconds_left))

        return teacher.propagate_labels(stride, report)
