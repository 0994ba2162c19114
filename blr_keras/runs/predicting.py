"""From an input and any labels to its prediction, for `predict`, `blr.predict` and the viewer."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from blr_keras import data
from blr_keras.data.labels.packed import packed
from blr_keras.data.labels.time_points import pair_with_times
from blr_keras.errors import InputError
from blr_keras.runs.inputs import Masks
from blr_keras.runs.progress_line import ProgressLine
from blr_keras.training import events

if TYPE_CHECKING:
    from blr_keras.pipeline.prediction import Prediction, Predictor
    from blr_keras.pipeline.windows import Windows


@dataclasses.dataclass(frozen=True)
class Predicting:
    """A loaded model, and the flags of `predict` that say how to use it.

    Attributes:
        rules: How to read labels. Their axis is the model's.
        propagates: `--follow`.
        progress: Where to show how far a prediction is, if anywhere.
    """

    predictor: "Predictor"
    rules: data.LabelRules = dataclasses.field(default_factory=data.LabelRules)
    propagates: bool | None = None
    teacher: str | None = None
    teacher_stride: int = 1
    progress: ProgressLine | None = None

    def __post_init__(self) -> None:
        flag = (self.propagates and "follow") or (self.teacher and "teacher")
        if flag and self.predictor.saved.grid.label_axis is None:
            raise InputError(f"This model looks across the slices itself. Leave out --{flag}.")

    def read_labels(self, masks: Masks, source: data.Source) -> data.Labels:
        """Reads masks on the model's axis, and in its classes."""
        saved = self.predictor.saved
        rules = dataclasses.replace(self.rules, axis=saved.grid.label_axis)
        labels = data.read_labels(masks, source, rules, require_two=False)
        return data.merge_label_maps([labels], saved.label_map)[0]

    def read_all_labels(
        self, masks: Masks, volumes: Sequence[data.Source]
    ) -> dict[int, data.Labels]:
        """Returns the labels of each volume of an input that has any, by its place among those."""
        paired, labels = pair_with_times(masks, volumes, self.rules), {}
        for time in list(paired):  # Popped, since a set of masks holds all that it has read.
            read = self.read_labels(paired.pop(time), volumes[time])
            labels[time] = packed(read) if len(volumes) > 1 else read
        return labels

    def predict(
        self,
        source: data.Source,
        labels: data.Labels | None = None,
        root: Path | None = None,
        windows: "Windows | None" = None,
    ) -> "Prediction":
        """Predicts one volume or clip.

        Args:
            source: The input.
            labels: Any that `read_labels` has returned for it.
            root: The folder in whose hidden folder a teacher's results are kept, if any.
            windows: As for `Predictor`.
        """
        propagates = self.propagates
        if labels and propagates is None:  # Labels are propagated wherever the grid allows it.
            propagates = self.predictor.saved.grid.label_axis is not None
        scene = taught = None
        if self.teacher and labels:
            from blr_keras.runs.teaching import Teaching

            scene = self.predictor.prepare(source)
            teaching = Teaching(self.teacher, root, self.progress or events.ignore)
            if teacher := teaching.try_out(labels, scene):
                taught = teaching.carry_labels(teacher, self.teacher_stride)
        prediction = self.predictor(source, labels, propagates, scene, taught, windows)
        if not self.progress:
            return prediction
        return dataclasses.replace(prediction, on_slice=self.progress.count_slices)


def report_slices(prediction: "Prediction", name: str, listener: events.Listener) -> "Prediction":
    """Returns a prediction that sends `SlicePredicted` as it is computed, at no further cost."""
    from blr_keras.pipeline.slices import Stream

    count = len(prediction.slices)

    def produce() -> Iterator[np.ndarray]:
        for index, probabilities in enumerate(prediction.slices):
            listener(events.SlicePredicted(name, index, count, probabilities))
            yield probabilities

    return dataclasses.replace(prediction, slices=Stream(count, produce))
