"""The results writer: a trained run's model, masks, tables, scores and pictures."""

import dataclasses
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
from absl import logging

from blr_keras import evaluation
from blr_keras.data.labels.packed import as_volume
from blr_keras.evaluation.by_case import DiceTable, dice
from blr_keras.evaluation.forecast import ExpectedJ
from blr_keras.evaluation.objects.masks import ObjectMasks, keeps_ids
from blr_keras.evaluation.objects.table import ObjectTable
from blr_keras.evaluation.sizes import Row
from blr_keras.evaluation.suggest import CrossingUncertainty
from blr_keras.pipeline.prediction import Prediction
from blr_keras.pipeline.slices import Stream
from blr_keras.runs import flag_files, metrics
from blr_keras.runs.fitting import TrainedRun
from blr_keras.runs.folder import (
    FLAG_FILE,
    METRICS,
    MODEL,
    OBJECTS,
    ORIGIN,
    REPORT,
    SIZES,
    RunFolder,
)
from blr_keras.runs.input_writer import InputWriter
from blr_keras.runs.metrics import CaseScores
from blr_keras.training import events
from blr_keras.training.case import Case

_MOST_NUMBERS = 2**20  # Measuring takes a table of all numbers, so higher ids are numbered anew.


def write_all(folder: RunFolder, run: TrainedRun, listener: events.Listener) -> list[str]:
    """Writes every result of a run, for one case or many, and returns the lines that sum it up."""
    writer = _Writer(folder, run, listener)
    folder.clear_results(run.cases)
    writer.write_model()
    predicted = folder.list_predicted(run.cases)
    for number, case in enumerate(predicted, start=1):
        listener(events.PredictionStarted(case.name, number, len(predicted)))
        writer.write_case(case)
    writer.write_totals(predicted)
    return [*writer.lines, f"Results are in {folder.path}"]


def report_slices(prediction: Prediction, name: str, listener: events.Listener) -> Prediction:
    """Returns a prediction that sends `SlicePredicted` as it is computed, at no further cost."""
    count = len(prediction.slices)

    def produce() -> Iterator[np.ndarray]:
        for index, probabilities in enumerate(prediction.slices):
            listener(events.SlicePredicted(name, index, count, probabilities))
            yield probabilities

    return dataclasses.replace(prediction, slices=Stream(count, produce))


class _Writer:
    """Writes case by case, and gathers what the totals need."""

    def __init__(self, folder: RunFolder, run: TrainedRun, listener: events.Listener) -> None:
        self._folder, self._run, self._listener = folder, run, listener
        self._label_map = run.predictor.pipeline.label_map
        self._scores: dict[str, CaseScores] = {}
        self._sizes: dict[str, list[Row]] = {}
        self._objects: dict[str, ObjectTable] = {}
        self.lines: list[str] = []

    def write_model(self) -> None:
        """Writes the model, and the flags that repeat its training."""
        with self._writing(MODEL) as draft:
            self._run.model.save(draft)
        planned = {
            name: value for name, value in self._run.plan.request.as_flags().items() if value
        }
        cleaning = flag_files.spell_clean_up(self._run.predictor.clean_up)
        text = flag_files.to_text([*self._folder.flags, *planned.items(), *cleaning])
        with self._writing(FLAG_FILE) as draft:
            draft.write_text(text, "utf-8")

    def write_case(self, case: Case) -> None:
        """Predicts a case, and writes all that is its own."""
        folder, cases = self._folder, self._run.cases
        prediction = self._run.predict(case)
        has_all_axes = case.labels.other_planes or case.source.geometry.is_about_cubic
        is_volume = min(case.source.shape[:3]) > 1 and not folder.by_kind
        crossing = CrossingUncertainty(prediction.axis) if has_all_axes and is_volume else None

        def listen(event: Any) -> None:
            if crossing:
                crossing.add(event.index, event.probabilities)
            self._listener(event)

        prediction = report_slices(prediction, case.name, listen)
        if not case.source.time:  # The later times of a stack go to the writer of its first.
            results = folder.plan_results(case, cases)
            self._input = InputWriter(results, self._label_map, ORIGIN, cutout_id=folder.cutout_id)
        masks = self._input.add(prediction, case.source)
        expected_j = metrics.estimate_j(case, prediction)
        self._listener(events.PredictionFinished(case.name, prediction, expected_j))
        self._measure(case, masks, prediction.axis)
        cleaned = prediction.cleaned.describe()
        if scores := metrics.score(case, prediction):
            self._scores[case.name] = scores
        if (subfolder := folder.choose_subfolder(case, cases)) is None:
            if cleaned:  # Of many cases, only the totals go with the results.
                logging.info("%s: %s", case.name, cleaned)
            return
        suggested = self._write_report(subfolder, case, prediction, case.labels.drawn, crossing)
        if len(cases) > 1:
            self._write_tables(subfolder, [case])
        lines = [cleaned, self._objects[case.name].describe()]
        lines += self._describe(case, expected_j, suggested)
        self.lines += [f"{case.name}: {line}" for line in lines if line]

    def write_totals(self, predicted: Sequence[Case]) -> None:
        """Writes the tables of all cases, and a report on one if none has its own."""
        run, validation = self._run, self._score_validation_cases()
        self._write_tables(Path(), run.cases, validation)
        if validation:
            self.lines += ["On the validation volumes, which training never saw:"]
            self.lines += validation.lines()
        if not self._folder.by_kind:
            return
        if self._scores:
            self.lines += ["Against --truth, on the unlabelled slices:"]
            self.lines += metrics.describe(self._scores, self._label_map.names)
        shown = next(iter(run.validation_cases or predicted or run.cases))
        self._write_report(Path(), shown, run.predict(shown, with_labels=False), labelled=())
        lacking = sum(not case.is_fully_labelled for case in predicted)
        noun = "inputs" if shown.source.time is None else "volumes"
        self.lines += [f"{lacking} of {len(run.cases)} {noun} lacked labels, and now have masks."]

    def _score_validation_cases(self) -> DiceTable | None:
        """Predicts them without their labels, and scores them against those."""
        rows = {}
        for case in self._run.validation_cases:
            found = self._run.predict(case, with_labels=False).classes()
            labelled = as_volume(case.labels, found.shape)
            rows[case.name] = dice(found, labelled, self._label_map, case.unlabelled_id)
        return DiceTable(rows, self._label_map.names) if rows else None

    def _write_tables(
        self, subfolder: Path, cases: Sequence[Case], validation: DiceTable | None = None
    ) -> None:
        """Writes the sizes of some cases' classes and objects, and any scores."""
        for case in cases:
            if case.name not in self._sizes:  # Its labels are complete, so it has no prediction.
                self._measure(case, _list_labelled_masks(case), case.labels.axis)
        with self._writing(subfolder / OBJECTS) as draft:
            evaluation.write_objects(draft, [self._objects[case.name] for case in cases])
        with self._writing(subfolder / SIZES) as draft:
            evaluation.write_sizes(draft, (row for case in cases for row in self._sizes[case.name]))
        scores = {case.name: self._scores[case.name] for case in cases if case.name in self._scores}
        if found := metrics.to_json(scores, self._label_map.names, validation):
            with self._writing(subfolder / METRICS) as draft:
                draft.write_text(json.dumps(found, indent=2) + "\n", "utf-8")

    def _measure(self, case: Case, masks: Iterable[np.ndarray], axis: int) -> None:
        """Keeps the sizes of a case's classes and objects, from its masks as slices of `axis`."""
        what = masks, axis, case.source, self._label_map
        self._sizes[case.name] = list(evaluation.size_rows(case.name, *what))
        self._objects[case.name] = evaluation.measure_objects(
            *what, name=case.name, with_intensity=True
        )

    def _write_report(
        self,
        subfolder: Path,
        case: Case,
        prediction: Prediction,
        labelled: Sequence[int],
        crossing: CrossingUncertainty | None = None,
    ) -> dict[int, list[int]]:
        """Draws the report on a prediction, and returns by axis the slices to label next.

        Args:
            subfolder: Where within the run's folder the report goes.
            case: The input.
            prediction: The input's result.
            labelled: The slices whose labels the prediction was given.
            crossing: The uncertainty along the other two axes, if labels may go there too.
        """
        uncertainty, state = prediction.uncertainty(), self._run.state
        suggested = evaluation.suggest_slices(uncertainty, labelled)
        other_axes = {
            axis: (values, evaluation.suggest_slices(values, case.labels.planes.get(axis, ()), 1))
            for axis, values in (crossing.by_axis() if crossing and suggested else {}).items()
        }
        is_own = bool(labelled or crossing)  # The prediction is the one that was written.
        scores = self._scores.get(case.name) if is_own else None
        objects = (
            self._objects[case.name]
            if is_own
            else evaluation.measure_objects(
                prediction.masks, prediction.axis, case.source, self._label_map
            )
        )
        report = evaluation.Report(
            title=f"{case.name}: {scores.describe()}" if scores else case.name,
            source=case.source,
            masks=prediction.masks,
            labels=case.labels,
            axis=prediction.axis,
            labelled=labelled,
            losses=state.losses,
            ranks=state.ranks,
            uncertainty=uncertainty,
            j_by_slice=scores.scores.j_by_slice if scores else None,
            suggested=suggested,
            objects=objects,
            other_axes=other_axes,
            phase_starts=[steps.start for _, steps in self._run.plan.coarse.schedule[1:]],
        )
        with self._writing(subfolder / REPORT) as draft:
            evaluation.write_report(draft, report)
        by_axis = {prediction.axis: suggested} | {axis: x for axis, (_, x) in other_axes.items()}
        return {axis: indices for axis, indices in by_axis.items() if indices}

    def _describe(
        self, case: Case, expected_j: ExpectedJ | None, suggested: Mapping[int, Sequence[int]]
    ) -> list[str]:
        """Says how good a case's masks are, or else how to make them better."""
        lines = []
        if expected_j:
            lines.append(f"from the validation slices, {expected_j.describe()}")
        if scores := self._scores.get(case.name):
            lines.append(scores.describe())
        elif suggested:
            lines.append(
                f"the slices most worth labelling next are {_name_slices(case, suggested)}. Then "
                "train into a new folder on all of the labels, old and new, with "
                f"--init_from={self._folder.path / MODEL}"
            )
        return lines

    def _writing(self, path: Path | str) -> AbstractContextManager[Path]:
        return self._folder.get_result(path).writing(ORIGIN)


def _name_slices(case: Case, by_axis: Mapping[int, Sequence[int]]) -> str:
    if case.source.is_sequence and list(by_axis) == [0]:
        return ", ".join(case.source.frame_names[index] for index in by_axis[0])
    parts = (f"{', '.join(map(str, indices))} of axis {axis}" for axis, indices in by_axis.items())
    return f"{', or '.join(parts)}, counted from 0"


def _list_labelled_masks(case: Case) -> Iterable[np.ndarray]:
    """Returns complete labels as a prediction has its masks: class indices, or object numbers."""
    labels = case.labels
    masks = [(labels.objects or labels.slices)[index] for index in sorted(labels.slices)]
    if not labels.objects:
        return masks
    if max(mask.max() for mask in masks) >= _MOST_NUMBERS:
        masks = list(np.unique_inverse(np.stack([0 * masks[0], *masks])).inverse_indices[1:])
    return masks if keeps_ids(masks) else ObjectMasks.of(masks, labels.label_map).linked().slices
