"""Opening and checking a folder of volumes or clips with its folder of labels."""

import dataclasses
from pathlib import Path
from typing import Any

from blr_keras import data, evaluation
from blr_keras.data import cases, dataset_json
from blr_keras.data.labels.packed import packed
from blr_keras.runs.inputs import Input


def open_folder(
    folder: Path, labels: Path, truth: Path | None, rules: data.LabelRules, **reading: Any
) -> list[Input]:
    """An input without labels gets empty ones. `reading` has the options of `open_volume`."""
    found, described = cases.find(folder, labels), dataset_json.beside(folder)
    label_paths = cases.pair(found, labels)
    truth_paths = cases.pair(found, truth, strays=True) if truth else {}
    if rules.unlabelled is None:
        rules = dataclasses.replace(rules, unlabelled=described.unlabelled)
    items = []
    for case in found:
        source = case.open(**reading)
        known = data.Labels(rules.axis or 0, {}, (), data.LabelMap((0,)))
        if path := label_paths.get(case.name):
            known = read_labels(path, source, rules)
            names = {**known.label_map.names, **described.names}
            label_map = dataclasses.replace(known.label_map, names=names)
            known = packed(dataclasses.replace(known, label_map=label_map))
        if path := truth_paths.get(case.name):
            # Only checked: all would not fit.
            evaluation.open_ground_truth(path, source, axis=known.axis, rules=rules)
        items.append(Input(case.name, source, known, None, path, described.ct_channels, rules))
    return items


def read_labels(path: Path, source: data.Source, rules: data.LabelRules) -> data.Labels:
    """The inputs of a folder differ in length, so a short one may lack some of `rules.frames`."""
    frames = [frame for frame in rules.frames or () if frame < source.shape[rules.axis or 0]]
    rules = dataclasses.replace(rules, frames=frames or rules.frames)
    return data.read_labels(path, source, rules, require_two=False)
