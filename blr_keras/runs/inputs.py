"""Opening and checking a run's files. Only DAVIS's builder needs TensorFlow here."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from blr_keras import data, evaluation
from blr_keras.data.labels.packed import packed
from blr_keras.errors import InputError
from blr_keras.pipeline.grid import Grid
from blr_keras.training import sizing
from blr_keras.training.recipe import AUTOMATIC, AUTOMATIC_3D
from blr_keras.training.settings import Settings

_PAPER_FRAMES, _PAPER_LENGTH = (4, 29, 64), 72
_SLICES_FOR_3D, _THINNEST_SCAN, _LIKE_GEOMETRY = 40, 4, 0.25

Masks = Path | data.MaskSet


@dataclasses.dataclass(frozen=True)
class Input:
    """
    Attributes:
        labels: In a folder of inputs, they may have no slices.
        truth_path: In such a folder, this stands for `truth`.
        rules: How the labels were read, and so how that truth is placed.
        ct_channels: Those that are said to be CT.
    """

    name: str
    source: data.Source
    labels: data.Labels
    truth: evaluation.GroundTruth | None
    truth_path: Path | None = None
    ct_channels: tuple[int, ...] = ()
    rules: data.LabelRules = dataclasses.field(default_factory=data.LabelRules)


def open_input(
    source: data.Source,
    labels: Masks,
    truth: Masks | None,
    rules: data.LabelRules,
    settings: Settings,
) -> Input:
    _require_room(source, settings, rules.axis or 0)
    known = data.read_labels(labels, source, rules, require_two=False)
    opened = None
    if truth is not None:
        opened = evaluation.open_ground_truth(truth, source, axis=known.axis, rules=rules)
    return Input(name_of(source), source, known, opened)


def name_of(source: data.Source) -> str:
    """What results call an input."""
    name = source.path.absolute().name
    return name.removesuffix(source.suffix or source.path.suffix)


def usual_label_frames(source: data.Source) -> list[int]:
    """The paper's three labelled frames, at the same shares of this clip's length."""
    return sorted({frame * source.shape[0] // _PAPER_LENGTH for frame in _PAPER_FRAMES})


def pick_recipe(inputs: Sequence[Input], settings: Settings) -> Settings:
    """Settles `auto`. A 3D network is better once several scans show it enough labelled slices."""
    if settings.recipe != "auto":
        return settings
    labelled = [each for each in inputs if each.labels.slices]
    in_3d = (
        len(labelled) > 1
        and not settings.features
        and all(_is_scan(each.source) for each in inputs)
        and (sum(len(each.labels.drawn) for each in labelled) >= _SLICES_FOR_3D or _differ(inputs))
    )
    return dataclasses.replace(settings, recipe=AUTOMATIC_3D if in_3d else AUTOMATIC)


def reconcile(
    inputs: Sequence[Input],
    label_map: data.LabelMap | None = None,
    any_axis: bool = False,
    require_two: bool = True,
) -> list[Input]:
    """Checks that one model can serve all inputs, and gives them one label map."""
    labelled = [each for each in inputs if each.labels.slices]
    first = labelled[0]
    for other in inputs:
        paths = f"{first.source.path} and {other.source.path}"
        if other.source.shape[-1] != first.source.shape[-1]:
            raise InputError(
                f"{paths} have {first.source.shape[-1]} and {other.source.shape[-1]} channels. "
                "Train on inputs of one kind."
            )
        if other.labels.slices and other.labels.axis != first.labels.axis and not any_axis:
            raise InputError(f"{paths} are labelled on different axes. Choose with --label_axis.")
    bare = [dataclasses.replace(each.labels, slices={}) for each in labelled]
    shared = data.merge_label_maps(bare, label_map, require_two)[0].label_map
    names = {id_: name for each in bare for id_, name in each.label_map.names.items()}
    shared = dataclasses.replace(shared, names={**names, **shared.names})

    def recoded(labels: data.Labels) -> data.Labels:
        if not labels.slices:
            return data.Labels(first.labels.axis, {}, (), shared)
        (merged,) = data.merge_label_maps([labels], shared, require_two)
        return packed(merged) if len(inputs) > 1 else merged

    clash = len({each.name for each in inputs}) < len(inputs)
    return [
        dataclasses.replace(
            each, labels=recoded(each.labels), name=f"{i}-{each.name}" if clash else each.name
        )
        for i, each in enumerate(inputs, start=1)
    ]


def least_voxels(shape: Sequence[int], settings: Settings, axis: int) -> int:
    """How many voxels the recipe's largest example has, at the smallest size in question."""
    extent = settings.phases()[-1].extent(_smallest(shape, settings, axis).shape(shape))
    return settings.chosen_recipe.voxels or math.prod(extent)


def _is_scan(source: data.Source) -> bool:
    is_film = source.is_video or (source.shape[-1] == 3 and not source.spacing)
    return not is_film and min(source.shape[:3]) >= _THINNEST_SCAN


def _differ(inputs: Sequence[Input]) -> bool:
    """Whether the files' axes point different ways, or their voxels differ much in size."""
    affines = [each.source.affine[:3, :3] for each in inputs if each.source.affine is not None]
    steps = [np.linalg.lstsq(affines[0], affine, rcond=None)[0] for affine in affines]
    return any(np.abs(np.diag(step) - 1).max() > _LIKE_GEOMETRY for step in steps)


def _smallest(shape: Sequence[int], settings: Settings, axis: int) -> Grid:
    size = settings.size
    if size == "auto":
        size = sizing.scaled(Grid(axis).shape(shape)[1:], sizing.SMALLEST_AREA)
    return sizing.grid(size, axis)


def _require_room(source: data.Source, settings: Settings, axis: int) -> None:
    """Refuses, from the header, what would not fit even at the smallest size in question."""
    grid = _smallest(source.shape, settings, axis)
    or_size = "" if settings.size == "auto" else ", or lower --size"
    data.require_memory(
        source.held_bytes + grid.host_bytes(source.shape, classes=2),
        f"Training on {source.path} ({'x'.join(map(str, source.shape))})",
        f"Take fewer frames with --max_frames{or_size}.",
    )
