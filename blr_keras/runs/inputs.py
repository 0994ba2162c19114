"""Opening a run's files as cases, and checking that they go together. It needs no TensorFlow."""

import dataclasses
import functools
import itertools
import math
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from blr_keras import data, evaluation
from blr_keras.data import cases, dataset_json, writers
from blr_keras.data.labels import kinds, survey
from blr_keras.data.labels.packed import packed
from blr_keras.data.labels.time_points import pair_with_times
from blr_keras.errors import InputError
from blr_keras.pipeline import model_file
from blr_keras.training.case import Case
from blr_keras.training.planning import sizing
from blr_keras.training.planning.recipes import get_recipe
from blr_keras.training.request import Request

_PAPER_FRAMES, _PAPER_LENGTH = (4, 29, 64), 72
_SLICES_IN_MEMORY = 8  # As float32, at the input's own size.

Masks = Path | data.MaskSet


def open_as_one_kind(
    open_cases: Callable[[data.LabelRules], list[Case]],
    rules: data.LabelRules,
    model: Path | None = None,
) -> list[Case]:
    """Opens cases so that all have classes, or all instances.

    A case with few objects cannot show that they are instances, so those with more ids decide.

    Args:
        open_cases: Opens all cases, by the rules that it is given.
        rules: The user's rules.
        model: The file of a model to start from, whose kind then holds.
    """
    rules = rules.for_model(model_file.read_label_map(model)) if model else rules
    opened = open_cases(rules)
    maps = [case.labels.label_map for case in opened if case.labels.slices]
    instances = sum(each.is_instances for each in maps)
    if instances in (0, len(maps)):
        return opened
    if any(survey.are_named(each.segments) for each in maps):  # `reconcile` refuses the mixture.
        return opened
    classes = sum(len(each.ids) > kinds.SEVERAL for each in maps)
    # Of many cases with a few classes each, one may look like instances by chance.
    is_chance = instances < classes or 10 * instances < len(maps)
    kind = "classes" if is_chance else "instances"
    again = open_cases(dataclasses.replace(rules, kind=kind))
    pairs = zip(opened, again, strict=True)
    return [first if first.labels.label_map.kind == kind else second for first, second in pairs]


def open_case(
    source: data.Source,
    labels: Masks,
    ground_truth: Masks | None,
    rules: data.LabelRules,
    request: Request,
) -> Case:
    """Reads and checks the labels of one input.

    Args:
        source: The input.
        labels: The masks to train on.
        ground_truth: Any masks to score against.
        rules: How to read both.
        request: An input that is too large even at its smallest working size is refused.
    """
    _require_room(source, request, rules.axis or 0)
    known = data.read_labels(labels, source, rules, require_two=False)
    case = Case(name_source(source), source, known, unlabelled_id=rules.unlabelled)
    if ground_truth is None:
        return case
    return _add_ground_truth(case, ground_truth, rules, require_objects=True)


def open_volumes(
    volumes: Sequence[data.Source],
    labels: Masks,
    ground_truth: Masks | None,
    rules: data.LabelRules,
    request: Request,
) -> list[Case]:
    """Returns the cases of one input: a volume for each time of a stack, and otherwise one.

    Args:
        volumes: What `open_time_points` returned. A time without labels gets empty ones.
        labels, ground_truth, rules, request: As for `open_case`.
    """
    if volumes[0].time is None:
        return [open_case(volumes[0], labels, ground_truth, rules, request)]
    masks = pair_with_times(labels, volumes, rules)
    only_unlabelled = data.LabelRules(unlabelled=rules.unlabelled, blank_is_unlabelled=False)
    truths = pair_with_times(ground_truth, volumes, only_unlabelled) if ground_truth else {}
    opened = []
    for time, source in enumerate(volumes):
        case = Case(
            name_source(source), source, _make_empty_labels(rules), None, (), rules.unlabelled
        )
        if time in masks:  # Popped, since a set of masks holds all that it has read.
            case = open_case(source, masks.pop(time), None, rules, request)
            case = dataclasses.replace(case, labels=packed(case.labels))
        opened.append(_add_ground_truth(case, truths[time], rules) if time in truths else case)
    labelled = [case for case in opened if case.labels.slices]
    if len({case.labels.axis for case in labelled}) == 1:
        return opened
    # Each time's axis was a guess. A volume that is labelled throughout shows none.
    telling = [case for case in labelled if not case.is_fully_labelled] or labelled
    rules = dataclasses.replace(rules, axis=statistics.mode(x.labels.axis for x in telling))
    return open_volumes(volumes, labels, ground_truth, rules, request)


def open_folder(
    folder: Path,
    labels: Path,
    ground_truth: Path | None,
    rules: data.LabelRules,
    outputs: Sequence[Path] = (),
    **reading: Any,
) -> list[Case]:
    """Opens each volume or clip of a folder. One without labels gets empty ones.

    Args:
        folder: The inputs.
        labels, ground_truth: Folders with masks that are named like the inputs.
        rules: How to read those.
        outputs: Where results go, which may be within the folder.
        **reading: The options of `open_volume`.
    """
    found, described = cases.find(folder, labels, outputs=outputs), dataset_json.beside(folder)
    label_paths = cases.pair(found, labels)
    ground_truth_paths = cases.pair(found, ground_truth, allow_others=True) if ground_truth else {}
    if rules.unlabelled is None:
        rules = dataclasses.replace(rules, unlabelled=described.unlabelled)
    if rules.kind == "auto" and len(described.names.keys() - {0}) > 1:
        rules = dataclasses.replace(rules, kind="classes")
    opened = []
    for each in found:
        source = each.open(**reading)
        known = _make_empty_labels(rules)
        if path := label_paths.get(each.name):
            known = _read_labels_within(path, source, rules)
            names = {**known.label_map.names, **described.names}
            label_map = dataclasses.replace(known.label_map, names=names)
            known = packed(dataclasses.replace(known, label_map=label_map))
        case = Case(each.name, source, known, None, described.ct_channels, rules.unlabelled)
        path = ground_truth_paths.get(each.name)
        opened.append(_add_ground_truth(case, path, rules) if path else case)
    return opened


def name_source(source: data.Source) -> str:
    """Returns what results call an input."""
    name = source.path.absolute().name
    name = name.removesuffix(source.suffix or source.path.suffix)
    return name if source.time is None else f"{name}_t{source.time:03d}"


def name_file(case: Case) -> str:
    """Returns the name of a case's files, which all times of a stack share."""
    return case.name if case.source.time is None else case.name.rpartition("_t")[0]


def choose_label_frames(source: data.Source) -> list[int]:
    """Returns the paper's three labelled frames, at the same fractions of this clip's length."""
    return sorted({frame * source.shape[0] // _PAPER_LENGTH for frame in _PAPER_FRAMES})


def reconcile(
    opened: Sequence[Case],
    label_map: data.LabelMap | None = None,
    any_axis: bool = False,
    require_two: bool = True,
) -> list[Case]:
    """Checks that one model can serve all cases, and gives them one label map and distinct names.

    Args:
        opened: The cases.
        label_map: That of an existing model, to which their classes must then belong.
        any_axis: Whether they may be labelled on different axes.
        require_two: Whether to refuse labels that have only one class.
    """
    labelled = [case for case in opened if case.labels.slices]
    first = labelled[0]
    for other in opened:
        paths = f"{first.source.path} and {other.source.path}"
        if other.source.shape[-1] != first.source.shape[-1]:
            raise InputError(
                f"{paths} have {first.source.shape[-1]} and {other.source.shape[-1]} channels. "
                "Train on inputs of one kind."
            )
        is_oriented = all(case.source.geometry.affine is not None for case in (first, other))
        differs = other.labels.slices and other.labels.axis != first.labels.axis
        if differs and not (any_axis or is_oriented):
            raise InputError(f"{paths} are labelled on different axes. Choose with --label_axis.")
    without_slices = [dataclasses.replace(case.labels, slices={}, objects={}) for case in labelled]
    shared = data.merge_label_maps(without_slices, label_map, require_two)[0].label_map
    if require_two and shared.is_instances and not any(map(_shows_objects, labelled)):
        raise InputError("The labels show no object. Label a slice that has some.")
    names = {id_: name for each in without_slices for id_, name in each.label_map.names.items()}
    shared = dataclasses.replace(shared, names={**names, **shared.names})

    for case in opened:
        writers.check_ids(Path("masks" + case.source.suffix), case.source, shared)

    def renumber(labels: data.Labels) -> data.Labels:
        if not labels.slices:
            return data.Labels(first.labels.axis, {}, (), shared)
        (merged,) = data.merge_label_maps([labels], shared, require_two)
        return packed(merged) if len(opened) > 1 else merged

    numbers = itertools.accumulate(int(not case.source.time) for case in opened)  # Of the inputs.
    names_clash = len({case.name for case in opened}) < len(opened)
    return [
        dataclasses.replace(
            case,
            labels=renumber(case.labels),
            open_ground_truth=case.open_ground_truth
            and functools.partial(case.open_ground_truth, kind=shared.kind),
            name=f"{i}-{case.name}" if names_clash else case.name,
        )
        for i, case in zip(numbers, opened, strict=True)
    ]


def _add_ground_truth(
    case: Case, masks: Masks, rules: data.LabelRules, require_objects: bool = False
) -> Case:
    """Checks the masks now, and lets go of them: those of a whole folder would not fit."""
    open_masks = functools.partial(
        evaluation.open_ground_truth, masks, case.source, axis=case.labels.axis, rules=rules
    )
    kind = case.labels.label_map.kind if case.labels.slices else rules.kind
    open_masks = functools.partial(open_masks, kind=kind)
    open_masks(require_objects=require_objects)
    return dataclasses.replace(case, open_ground_truth=open_masks)


def _shows_objects(case: Case) -> bool:
    return any(mask.max() > 0 for mask in case.labels.slices.values())


def _make_empty_labels(rules: data.LabelRules) -> data.Labels:
    return data.Labels(rules.axis or 0, {}, (), data.LabelMap((0,)))


def _read_labels_within(path: Path, source: data.Source, rules: data.LabelRules) -> data.Labels:
    """The inputs of a folder differ in length, so a short one may lack some of `rules.frames`."""
    frames = [frame for frame in rules.frames or () if frame < source.shape[rules.axis or 0]]
    rules = dataclasses.replace(rules, frames=frames or rules.frames)
    return data.read_labels(path, source, rules, require_two=False)


def _require_room(source: data.Source, request: Request, axis: int) -> None:
    """Refuses, from the header, what would not fit even at the smallest size in question."""
    grid = sizing.make_smallest_grid(source.shape, request, axis)
    or_size = "" if request.size == "auto" else ", or lower --size"
    source.require_memory(source.held_bytes)
    data.require_memory(
        _SLICES_IN_MEMORY * 4 * math.prod(source.shape[1:]),
        f"Working on the slices of {source.path}",
        "Crop them or scale them down.",
    )
    data.require_temporary_space(
        grid.temporary_bytes(source.shape, 2, get_recipe(request).propagates),
        f"Training on {source.path} ({'x'.join(map(str, source.shape))})",
        f"take fewer frames with --max_frames{or_size}",
    )
