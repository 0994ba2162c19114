"""Scores masks against the ground truth: J and F as DAVIS defines them, and Dice.

  blr-keras evaluate --prediction=runs/clip/masks --truth=truth/ --exclude_frames=4,29,64

Given two folders of volumes or clips, it pairs them by name, and gives Dice by class and by case.
The times of a 3D+time stack are such cases too. Numbered objects get F1 and panoptic quality.
"""

import dataclasses
import json
import statistics
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from absl import logging

from blr_keras import data, evaluation
from blr_keras.cli import options
from blr_keras.data import cases, dataset_json
from blr_keras.data.formats.registry import is_volume
from blr_keras.data.labels.background import background_id
from blr_keras.data.labels.exports.class_files import list_class_files
from blr_keras.data.labels.placement import MaskSet
from blr_keras.data.labels.time_points import pair_with_times
from blr_keras.errors import InputError
from blr_keras.evaluation.by_case import DiceTable, average_instances, tabulate_instances
from blr_keras.evaluation.scores import NothingToScoreError, no_object_error
from blr_keras.runs.inputs import name_source

_Pair = tuple[Path | data.Source, Path | MaskSet]  # A prediction, and its ground truth.

FLAGS, _define = options.new_flags()
_define.path("prediction", None, "A folder of predicted masks, or a predicted volume.")
_define.path("truth", None, "The ground truth, for all slices or for some.")
_define.numbers("exclude_frames", None, "Slices to leave out, counted from 0: the labelled ones.")
_define.integer("label_axis", 0, "The axis whose slices are scored.", lower_bound=0, upper_bound=2)
_define.integer("unlabelled_id", None, "The id of voxels that the ground truth leaves unlabelled.")
options.define_label_kind(_define)
_define.integer("min_size", 0, "Instances of fewer voxels do not count.", lower_bound=0)
_define.bool("film", None, "Compare instances frame by frame; --nofilm says in 3D.")
options.define_placing(_define)
options.define_layout(_define)
_define.bool("json", False, "Print JSON in place of a table.")


def main() -> None:
    options.require(FLAGS, "prediction", "truth")
    described = _read_description()
    if times := _pair_times(described):
        _print_table(times, described)
        return
    # Against a single volume, a folder of volumes holds a file for each class.
    has_class_files = FLAGS.truth.is_dir() and is_volume(FLAGS.prediction)
    has_class_files = has_class_files and bool(list_class_files(FLAGS.truth))
    if cases.is_collection(FLAGS.truth) and not has_class_files:
        _score_folder(described)
        return
    scores = _score_case(find_masks(FLAGS.prediction), FLAGS.truth, described)
    _check_min_size(bool(scores.instances))
    if not scores.objects:
        raise no_object_error(FLAGS.truth)
    if FLAGS.json:
        print(json.dumps(scores.to_json(), indent=2))
        return
    if scores.instances:
        print(scores.instances.describe())
        print(f"All objects together: Dice {scores.dice:.4f}; {scores.frames} slices scored.")
        return
    print(f"{'Object':<8}{'J':>8}{'F':>8}{'Dice':>8}")
    rows: list[tuple[object, Any]] = [*scores.objects.items(), ("Mean", scores)]
    for name, row in rows:
        print(f"{name!s:<8}{row.j:8.4f}{row.f:8.4f}{row.dice:8.4f}")
    print(f"Two-class IoU {scores.two_class_iou:.4f}; {scores.frames} slices scored.")


def _check_min_size(are_instances: bool) -> None:
    if FLAGS.min_size and not are_instances:
        raise InputError(
            "--min_size is for instances, but these masks were read as classes. Pass "
            "--label_kind=instances, or leave it out."
        )


def _read_description() -> dataset_json.Description:
    """Reads the `dataset.json` that goes with the ground truth, or else with the prediction."""
    described = dataset_json.Description()
    for path in (FLAGS.truth, FLAGS.prediction):
        if not described.names and path.suffix.lower() != ".json":
            described = dataset_json.beside(path if path.is_dir() else path.parent)
    if FLAGS.unlabelled_id is not None:
        return dataclasses.replace(described, unlabelled=FLAGS.unlabelled_id)
    return described


def _score_folder(described: dataset_json.Description) -> None:
    expected = cases.find(FLAGS.truth, FLAGS.truth)
    # The predictions for 2D cases look like the frames of one clip.
    are_pictures = all(
        case.files[0].is_file() and not is_volume(case.files[0]) for case in expected
    )
    if not (cases.is_collection(FLAGS.prediction) or (are_pictures and FLAGS.prediction.is_dir())):
        raise InputError(
            f"{FLAGS.truth} holds the ground truth for several inputs, but {FLAGS.prediction} is "
            "no folder with their predictions. Give both as folders, or both for one input."
        )
    found = cases.find(FLAGS.prediction, FLAGS.truth, channels=1)
    truths = cases.pair(found, FLAGS.truth, allow_others=True)
    unpaired = len(found) - len(truths), len(expected) - len(truths)
    if any(unpaired):
        logging.warning(
            "Left out: %d predictions without ground truth, %d cases without a prediction.",
            *unpaired,
        )
    pairs = {case.name: (case.files[0], truths[case.name]) for case in found if case.name in truths}
    _print_table(pairs, described)


def _pair_times(described: dataset_json.Description) -> dict[str, _Pair]:
    """Returns by name the times of a stack that have ground truth, and nothing for other masks."""
    if not is_volume(path := find_masks(FLAGS.prediction)):
        return {}
    volumes = data.open_time_points(path, segy_bytes=options.segy_bytes(FLAGS), axes=FLAGS.axes)
    if volumes[0].time is None:
        return {}
    rules = data.LabelRules(unlabelled=described.unlabelled, blank_is_unlabelled=False)
    truths = pair_with_times(FLAGS.truth, volumes, rules)
    return {name_source(volumes[time]): (volumes[time], truths[time]) for time in sorted(truths)}


def _print_table(pairs: Mapping[str, _Pair], described: dataset_json.Description) -> None:
    scores = _score_cases(pairs, described)
    rows: dict[str, dict[int, float]] = {name: {} for name in pairs}
    for name, each in scores.items():
        rows[name] = {id_: row.dice for id_, row in each.objects.items()}
    table = DiceTable(rows, described.names)
    instances = {name: each.instances for name, each in scores.items() if each.instances}
    _check_min_size(bool(instances))
    if FLAGS.json:
        inputs = {name: each.to_json() for name, each in scores.items()}
        means = table.to_json() | average_instances(instances.values())
        print(json.dumps(means | {"inputs": inputs}, indent=2))
    else:
        print(*tabulate_instances(instances) if instances else table.lines(), sep="\n")


def _score_cases(
    pairs: Mapping[str, _Pair], described: dataset_json.Description
) -> dict[str, evaluation.Scores]:
    """Scores each prediction against its ground truth, all of one kind and background id."""
    scores = {}
    for name, pair in pairs.items():
        try:
            scores[name] = _score_case(*pair, described)
        except NothingToScoreError:
            logging.warning(
                "%s has no labelled slice left to score.", getattr(pair[1], "path", pair[1])
            )
    if any(each.instances for each in scores.values()):  # Some had too few objects to show it.
        return {
            name: each if each.instances else _score_case(*pairs[name], described, kind="instances")
            for name, each in scores.items()
        }
    # One case may lack some ids, and so suggest another background than the whole set does.
    ids = {id_ for each in scores.values() for id_ in (*each.objects, each.background)}
    background = background_id(sorted(id_ for id_ in ids if id_ is not None), described.unlabelled)
    found = [each.background or background for each in scores.values()]
    if 0 not in ids and found and (len(ids - {None}) == 2 or len(set(found)) == 1):
        background = statistics.mode(found)  # Any id may be it, so the cases decide.
    for name, each in scores.items():
        if (each.background or 0) != background and 0 not in described.names:
            scores[name] = _score_case(*pairs[name], described, background)
    return scores


def _score_case(
    prediction: Path | data.Source,
    truth: Path | MaskSet,
    described: dataset_json.Description,
    background: int | None = None,
    kind: str | None = None,
) -> evaluation.Scores:
    is_named = FLAGS.label_kind == "auto" and len(described.names.keys() - {0}) > 1
    rules = data.LabelRules(
        unlabelled=described.unlabelled,
        first_frame=FLAGS.first_frame,
        transpose=FLAGS.transpose_labels,
        reverse=FLAGS.reverse_labels,
        kind=kind or ("classes" if is_named else FLAGS.label_kind),
    )
    return evaluation.evaluate(
        prediction,
        truth,
        exclude=FLAGS.exclude_frames or (),
        axis=FLAGS.label_axis,
        segy_bytes=options.segy_bytes(FLAGS),
        axes=FLAGS.axes,
        rules=rules,
        background=0 if 0 in described.names else background,
        min_size=FLAGS.min_size,
        is_time_series=FLAGS.film,
    )


def find_masks(path: Path) -> Path:
    """Returns the one file in a run's `masks` folder if that is a volume, and otherwise `path`."""
    held = [entry for entry in path.glob("*") if not entry.name.startswith(".")]
    return held[0] if len(held) == 1 and held[0].suffix != ".png" and not is_volume(path) else path
