"""Writing the results of a run on a folder of volumes or clips."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from absl import logging

from blr_keras import evaluation
from blr_keras.data.labels.packed import as_volume
from blr_keras.evaluation.by_case import DiceTable, dice
from blr_keras.evaluation.sizes import Row
from blr_keras.pipeline.prediction import Prediction, Predictor
from blr_keras.runs import folder, results
from blr_keras.runs.destinations import Destinations
from blr_keras.runs.inputs import Input
from blr_keras.runs.predict_folder import destinations_of
from blr_keras.training.loop.state import RunState


def held_out_table(predict: Predictor, items: Sequence[Input]) -> DiceTable:
    """How the model does, without their labels, on volumes that it has not seen."""
    label_map, rows = predict.saved.label_map, {}
    for item in items:
        true = as_volume(item.labels, item.source.shape)
        rows[item.name] = dice(predict(item.source).classes(), true, label_map)
    return DiceTable(rows, label_map.names)


def write(
    root: Path,
    predict: Predictor,
    items: Sequence[Input],
    held_out: Collection[str],
    state: RunState,
    probabilities: bool,
    cutouts: bool,
) -> list[str]:
    """Masks for each input that is not wholly labelled, scores, and a report on one input."""
    folders = Destinations(
        root / folder.MASKS,
        root / folder.PROBABILITIES if probabilities else None,
        cutouts=root / folder.CUTOUTS if cutouts else None,
    )
    label_map, scored, lines, tables = predict.saved.label_map, {}, [], {}
    wanted = [item for item in items if not _is_complete(item)]
    sizes = {item.name: _sizes_of_labels(item) for item in items if _is_complete(item)}
    for number, item in enumerate(wanted, start=1):
        logging.info("Predicting %s (%d of %d).", item.name, number, len(wanted))
        found = predict(item.source, item.labels if item.labels.slices else None)
        destinations_of(item.name, item.source, folders).write(found, item.source, label_map)
        rows = evaluation.size_rows(item.name, found.masks, found.axis, item.source, label_map)
        sizes[item.name] = list(rows)
        if item.truth_path and (row := _dice_by_truth(item, item.truth_path, found)):
            scored[item.name] = row
    evaluation.write_sizes(root / folder.SIZES, (r for item in items for r in sizes[item.name]))
    if held := [item for item in items if item.name in held_out]:
        tables["held_out"] = held_out_table(predict, held)
        lines += ["On the volumes that were held out of training:", *tables["held_out"].lines()]
    if scored:
        tables["truth"] = DiceTable(scored, label_map.names)
        lines += ["Against --truth, on the unlabelled slices:", *tables["truth"].lines()]
    if tables:
        results.write_json(root, {name: table.to_json() for name, table in tables.items()})
    shown = next(iter(held or wanted or items))
    results.write_report(root, shown, predict(shown.source), None, state, is_told=False)
    return [*lines, f"{len(wanted)} of {len(items)} inputs lacked labels, and now have masks."]


def _is_complete(item: Input) -> bool:
    labels = item.labels
    has_all = len(labels.slices) == item.source.shape[labels.axis]
    return has_all and all(mask.min() >= 0 for mask in labels.slices.values())


def _sizes_of_labels(item: Input) -> Iterable[Row]:
    labels = item.labels
    slices = (labels.slices[index] for index in sorted(labels.slices))
    return evaluation.size_rows(item.name, slices, labels.axis, item.source, labels.label_map)


def _dice_by_truth(item: Input, path: Path, found: Prediction) -> dict[int, float]:
    labels = item.labels
    truth = evaluation.open_ground_truth(path, item.source, axis=labels.axis, rules=item.rules)
    if truth.axis == labels.axis and set(truth.indices) <= set(labels.drawn):
        return {}
    scores = evaluation.score(
        found.classes(), labels.label_map, truth, exclude=labels.drawn, axis=labels.axis
    )
    return {id_: each.dice for id_, each in scores.objects.items()}
