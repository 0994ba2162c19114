"""Scores for a set of volumes: Dice by class and by volume, and those of instances."""

import dataclasses
from collections.abc import Collection, Mapping
from statistics import fmean
from typing import Any

import numpy as np

from blr_keras.data.labels.background import background_id
from blr_keras.data.labels.label_map import LabelMap
from blr_keras.evaluation.measures import count_overlap, dice_by_class
from blr_keras.evaluation.objects.instance_scores import InstanceScores


def dice(
    predicted: np.ndarray, true: np.ndarray, label_map: LabelMap, unlabelled: int | None = None
) -> dict[int, float]:
    """Computes Dice for one volume.

    Args:
        predicted: Class indices, or object numbers.
        true: Class indices of the same shape, negative where there is no label.
        label_map: The classes of both.
        unlabelled: The id that marked unlabelled voxels. If it is 0, the lowest id is background.

    Returns:
        Dice by id, for each object that either side has on the labelled voxels.
    """
    ids, background = label_map.ids, background_id(label_map.ids, unlabelled)
    predicted = np.minimum(predicted, 1) if label_map.is_instances else predicted
    by_class = dice_by_class(count_overlap(predicted, true, len(ids)))
    return {ids[index]: value for index, value in by_class.items() if ids[index] != background}


@dataclasses.dataclass(frozen=True)
class DiceTable:
    """Dice with a row for each case and a column for each class.

    Attributes:
        cases: By the case's name, its Dice by id. A case without objects has an empty row.
        names: The names of the classes, by id.
    """

    cases: Mapping[str, Mapping[int, float]]
    names: Mapping[int, str]

    @property
    def by_class(self) -> dict[int, float]:
        """Each class's mean over the cases that have a score for it."""
        rows = self.cases.values()
        ids = sorted({id_ for row in rows for id_ in row})
        return {id_: fmean(row[id_] for row in rows if id_ in row) for id_ in ids}

    def to_json(self) -> dict[str, Any]:
        """Returns the table and its means. The overall mean is None if no case has an object."""
        return {
            "dice": fmean(self.by_class.values()) if self.by_class else None,
            "by_class": self.by_class,
            "by_case": self.cases,
            "names": self.names,
        }

    def lines(self) -> list[str]:
        """Returns the table as lines of aligned text."""
        ids = list(self.by_class)
        table = [["Dice", *(self.names.get(id_, str(id_)) for id_ in ids), "Mean"]]
        for name, row in (*self.cases.items(), ("Mean", self.by_class)):
            cells = [f"{row[id_]:.4f}" if id_ in row else "-" for id_ in ids]
            table.append([name, *cells, f"{fmean(row.values()):.4f}" if row else "-"])
        return _align(table)


def average_instances(scores: Collection[InstanceScores]) -> dict[str, float]:
    """Returns the means of some cases' F1 and panoptic quality, and the sums of their counts."""
    rows = list(map(dataclasses.asdict, scores))
    return {
        key: (sum if key.endswith("_objects") else fmean)([row[key] for row in rows])
        for key in (rows[0] if rows else ())
    }


def tabulate_instances(by_case: Mapping[str, InstanceScores]) -> list[str]:
    """Returns lines of aligned text, with a row for each case and one for all."""
    rows = {name: dataclasses.astuple(each) for name, each in by_case.items()}
    table = [["Instances", "F1", "Panoptic quality", "Matched", "Predicted", "True"]]
    for name, row in (*rows.items(), ("All", tuple(average_instances(by_case.values()).values()))):
        table.append([name, *(f"{x:.4f}" for x in row[:2]), *map(str, row[2:])])
    return _align(table)


def _align(table: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
