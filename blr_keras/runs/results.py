"""Writing one input's masks, scores and pictures."""

import itertools
import json
import statistics
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from absl import logging

from blr_keras import evaluation, files
from blr_keras.pipeline.prediction import Prediction
from blr_keras.runs import folder
from blr_keras.runs.destinations import Destinations
from blr_keras.runs.inputs import Input
from blr_keras.training.loop.state import RunState
from blr_keras.training.settings import Settings

_HEADLINES = ("j", "f", "dice", "two_class_iou")


def write_masks(
    path: Path, item: Input, prediction: Prediction, probabilities: bool, cutouts: bool = False
) -> None:
    """Writes the prediction in the input's own form, and the sizes of its classes."""
    source, masks = item.source, path / folder.MASKS
    Destinations(
        masks if source.is_sequence else masks / source.masks_name,
        path / (folder.PROBABILITIES + source.probabilities_suffix) if probabilities else None,
        path / folder.OVERLAY if source.is_sequence and source.shape[0] > 1 else None,
        path / folder.CUTOUTS if source.is_sequence and cutouts else None,
        path / folder.SIZES,
    ).write(prediction, source, item.labels.label_map)


def score(path: Path, item: Input, prediction: Prediction) -> evaluation.Scores | None:
    """Scores the unlabelled slices, if there is truth."""
    if item.truth is None:
        return None
    labels, excluded = item.labels, item.labels.drawn
    if item.truth.axis == labels.axis and set(item.truth.indices) <= set(excluded):
        logging.warning("Every slice with truth has labels too, so the scores flatter the model.")
        excluded = ()
    scores = evaluation.score(
        prediction.classes(), labels.label_map, item.truth, exclude=excluded, axis=labels.axis
    )
    more = {"excluded_frames": list(map(int, excluded)), "expected_j": expected_j(item, prediction)}
    write_json(path, scores.to_json() | more)
    return scores


def expected_j(item: Input, prediction: Prediction) -> float | None:
    """The mean J to expect on the slices that are not wholly labelled. It needs no truth."""
    if prediction.expected_errors is None:
        return None
    errors = np.delete(prediction.expected_errors, item.labels.whole)
    return 1 - float(errors.mean()) if errors.size else None


def write_mean_scores(path: Path, scores: Mapping[str, evaluation.Scores]) -> None:
    means = {key: statistics.fmean(getattr(s, key) for s in scores.values()) for key in _HEADLINES}
    write_json(path, {**means, "inputs": {name: s.to_json() for name, s in scores.items()}})


def write_report(
    path: Path,
    item: Input,
    prediction: Prediction,
    scores: evaluation.Scores | None,
    state: RunState,
    is_told: bool = True,
) -> list[int]:
    """Draws the report, and returns the slices most worth labelling next.

    `is_told` says whether the prediction was given the input's labels.
    """
    labels, uncertainty = item.labels, prediction.uncertainty()
    labelled = labels.drawn if labels.axis == prediction.axis and is_told else ()
    suggested = evaluation.suggest_slices(uncertainty, labelled)
    phases = Settings(**state.picked).phases()
    report = evaluation.Report(
        title=f"{item.name}: {summary(scores)}" if scores else item.name,
        source=item.source,
        masks=prediction.masks,
        labels=labels,
        axis=prediction.axis,
        labelled=labelled,
        losses=state.losses,
        ranks=state.ranks,
        uncertainty=uncertainty,
        j_by_slice=scores.j_by_slice if scores else None,
        suggested=suggested,
        phase_starts=list(itertools.accumulate(phase.steps for phase in phases[:-1])),
    )
    evaluation.write_report(path / folder.REPORT, report)
    return suggested


def summary(scores: evaluation.Scores) -> str:
    return f"J {scores.j:.3f}, F {scores.f:.3f}, Dice {scores.dice:.3f} on {scores.frames} slices"


def write_json(path: Path, value: Any) -> None:
    files.write_text(path / folder.METRICS, json.dumps(value, indent=2) + "\n")
