"""Scoring a run's predictions, and the one form of `metrics.json`."""

import dataclasses
from collections.abc import Iterable, Mapping
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np
from absl import logging

from blr_keras import evaluation
from blr_keras.evaluation.by_case import DiceTable, average_instances, tabulate_instances
from blr_keras.evaluation.forecast import ExpectedJ
from blr_keras.evaluation.scores import NothingToScoreError
from blr_keras.training.case import Case

if TYPE_CHECKING:
    from blr_keras.pipeline.prediction import Prediction

_MEANS = ("j", "f", "dice", "two_class_iou")


@dataclasses.dataclass(frozen=True)
class CaseScores:
    """One case against its ground truth.

    Attributes:
        excluded: The labelled slices, which were not scored.
        other_planes: By axis, the labelled planes that cross those, and were not scored either.
        expected_j: What the run expected without the ground truth, if anything.
    """

    scores: evaluation.Scores
    excluded: tuple[int, ...]
    expected_j: ExpectedJ | None
    other_planes: Mapping[int, tuple[int, ...]]

    def describe(self) -> str:
        """Returns the scores in a line."""
        each = self.scores
        if each.instances:
            return f"{each.instances.describe()}, Dice {each.dice:.3f} on {each.frames} slices"
        return f"J {each.j:.3f}, F {each.f:.3f}, Dice {each.dice:.3f} on {each.frames} slices"


def score(case: Case, prediction: "Prediction") -> CaseScores | None:
    """Scores a case off its labelled planes, if it has ground truth there."""
    if not case.open_ground_truth:
        return None
    ground_truth, labels, excluded = case.open_ground_truth(), case.labels, case.labels.drawn
    if ground_truth.axis == labels.axis and set(ground_truth.indices) <= set(excluded):
        logging.info("%s gets no score: every slice of its --truth has labels too.", case.name)
        return None
    try:
        scores = evaluation.score(
            prediction.classes(),
            labels.label_map,
            ground_truth,
            exclude=excluded,
            axis=labels.axis,
            other_planes=labels.other_planes,
        )
    except NothingToScoreError as error:  # It must not cost a finished training its results.
        logging.warning("%s", error)
        return None
    expected_j = estimate_j(case, prediction)
    return CaseScores(scores, tuple(map(int, excluded)), expected_j, labels.other_planes)


def estimate_j(case: Case, prediction: "Prediction") -> ExpectedJ | None:
    """Returns the mean J to expect on the slices without a whole mask, from validation alone."""
    if prediction.expected_errors is None:
        return None
    errors = np.delete(prediction.expected_errors, case.labels.whole)
    return ExpectedJ(1 - float(errors.mean())) if errors.size else None


def tabulate_dice(by_case: Mapping[str, CaseScores], names: Mapping[int, str]) -> DiceTable:
    """Returns each case's Dice by class. `names` are those of the classes."""
    objects = {name: each.scores.objects for name, each in by_case.items()}
    rows = {name: {id_: x.dice for id_, x in row.items()} for name, row in objects.items()}
    return DiceTable(rows, names)


def describe(by_case: Mapping[str, CaseScores], names: Mapping[int, str]) -> list[str]:
    """Returns a table of the scores of instances, or else of Dice by class."""
    instances = {name: x.scores.instances for name, x in by_case.items() if x.scores.instances}
    return tabulate_instances(instances) if instances else tabulate_dice(by_case, names).lines()


def to_json(
    by_case: Mapping[str, CaseScores], names: Mapping[int, str], validation: DiceTable | None = None
) -> dict[str, Any]:
    """Returns what `metrics.json` holds, for one case or for many.

    Args:
        by_case: The scores against the ground truth. At the top level stand their means.
        names: Those of the classes.
        validation: Dice on the validation cases, against their own labels.
    """
    found: dict[str, Any] = {}
    if by_case:
        scores = [each.scores for each in by_case.values()]
        expected = [each.expected_j for each in by_case.values() if each.expected_j]
        found = {key: _average(each.to_json()[key] for each in scores) for key in _MEANS}
        found |= average_instances([each.instances for each in scores if each.instances])
        if crossed := {name: x.other_planes for name, x in by_case.items() if x.other_planes}:
            found |= {"excluded_other_planes": crossed}
        found |= {
            "objects": _average_objects(scores),
            "frames": sum(each.frames for each in scores),
            "excluded_frames": sorted({i for each in by_case.values() for i in each.excluded}),
            "expected_j": _average(each.value for each in expected),
            "expected_j_range": [fmean(x) for x in zip(*(e.range for e in expected), strict=True)]
            or None,
            "inputs": {name: each.scores.to_json() for name, each in by_case.items()},
            "truth": tabulate_dice(by_case, names).to_json(),
        }
    return found | ({"held_out": validation.to_json()} if validation else {})


def _average(values: Iterable[float | None]) -> float | None:
    """Returns the mean of those that are known. A case without objects has no J."""
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def _average_objects(scores: list[evaluation.Scores]) -> dict[str, dict[str, float]]:
    """Returns each object's mean scores over the cases that have it."""
    means = {}
    for id_ in sorted({id_ for each in scores for id_ in each.objects}):
        rows = [dataclasses.asdict(each.objects[id_]) for each in scores if id_ in each.objects]
        means[str(id_)] = {key: fmean(row[key] for row in rows) for key in rows[0]}
    return means
