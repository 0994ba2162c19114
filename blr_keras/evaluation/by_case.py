"""Dice for a set of volumes, by class and by volume."""

import dataclasses
from collections.abc import Mapping
from statistics import fmean
from typing import Any

import numpy as np

from blr_keras.data.labels.label_map import LabelMap


def dice(predicted: np.ndarray, true: np.ndarray, label_map: LabelMap) -> dict[int, float]:
    """By id, over the voxels where `true` has a class index. Classes that it lacks get none."""
    known = true >= 0
    predicted, true = predicted[known], true[known]
    ours, theirs, shared = (
        np.bincount(x, minlength=len(label_map.ids))
        for x in (predicted, true, true[predicted == true])
    )
    classes = [(k, id_) for k, id_ in enumerate(label_map.ids) if id_ and theirs[k]]
    return {id_: float(2 * shared[k] / (ours[k] + theirs[k])) for k, id_ in classes}


@dataclasses.dataclass(frozen=True)
class DiceTable:
    """`cases` has each one's Dice by id, and `names` those of the classes."""

    cases: Mapping[str, Mapping[int, float]]
    names: Mapping[int, str]

    @property
    def by_class(self) -> dict[int, float]:
        """The mean over the cases that have the class."""
        rows = self.cases.values()
        ids = sorted({id_ for row in rows for id_ in row})
        return {id_: fmean(row[id_] for row in rows if id_ in row) for id_ in ids}

    def to_json(self) -> dict[str, Any]:
        return {
            "dice": fmean(self.by_class.values()),
            "by_class": self.by_class,
            "by_case": self.cases,
            "names": self.names,
        }

    def lines(self) -> list[str]:
        ids = list(self.by_class)
        table = [["Dice", *(self.names.get(id_, str(id_)) for id_ in ids), "Mean"]]
        for name, row in (*self.cases.items(), ("Mean", self.by_class)):
            cells = [f"{row[id_]:.4f}" if id_ in row else "-" for id_ in ids]
            table.append([name, *cells, f"{fmean(row.values()):.4f}" if row else "-"])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
