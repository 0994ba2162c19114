"""Pairs labels with the volumes of a 3D+time stack."""

import re
from collections.abc import Sequence
from pathlib import Path

from blr_keras.data import cases
from blr_keras.data.alignment import grid_of
from blr_keras.data.formats.medical.nifti import NiftiSource
from blr_keras.data.formats.registry import existing, format_of, open_with
from blr_keras.data.formats.source import ReadOptions, Source
from blr_keras.data.labels.cleaning import distinct
from blr_keras.data.labels.label_map import VOID_ID
from blr_keras.data.labels.mask_volume import MaskVolume
from blr_keras.data.labels.placement import MaskSet
from blr_keras.data.labels.slices import LabelRules
from blr_keras.errors import InputError


def pair_with_times(
    labels: Path | MaskSet, volumes: Sequence[Source], rules: LabelRules
) -> dict[int, Path | MaskSet]:
    """Returns the masks of each volume that has any, by its place among the volumes.

    Args:
        labels: For a stack, a stack of labels, or a folder with the labels of some of its times.
        volumes: What `open_time_points` returned. Any input but a stack just gets `labels`.
        rules: The rules that say which values of a stack of labels are unlabelled.
    """
    if volumes[0].time is None:
        return {0: labels}
    if isinstance(labels, Path) and cases.is_collection(labels):
        return dict(_pair_by_name(labels, volumes[0]))
    stack = _open_stack(existing(labels), volumes[0]) if isinstance(labels, Path) else None
    if not stack:
        raise InputError(
            f"{volumes[0].path} has a volume for each of {len(volumes)} times. Its labels must be "
            "a stack of the same size, or a folder with a label volume or a folder of masks for "
            "some times, named like t000 and t012."
        )
    masks = {time: MaskVolume(stack[time]) for time in _find_labelled_times(stack, rules)}
    for each in masks.values():  # A time was left out since it holds only 255.
        each.marks_void = len(masks) < len(stack) and not rules.blank_is_unlabelled
    return dict(masks)


def _find_labelled_times(stack: Sequence[Source], rules: LabelRules) -> list[int]:
    """Returns the times at which a stack of labels has something other than unlabelled voxels."""
    path = stack[0].path
    values = [{x for frame in volume.frames() for x in distinct(frame)} for volume in stack]
    if rules.unlabelled is None and {0, VOID_ID} in values and set().union(*values) > {0, VOID_ID}:
        # Each time is read by itself, and there 255 beside 0 alone would be the object.
        raise InputError(
            f"At time {values.index({0, VOID_ID})}, {path} holds only 0 and 255. If 255 marks "
            "unlabelled voxels, pass --unlabelled_id=255; else use the same ids at all times."
        )
    unlabelled = {VOID_ID if rules.unlabelled is None else rules.unlabelled}
    unlabelled |= {0} if rules.blank_is_unlabelled else set()
    if not (labelled := [time for time, each in enumerate(values) if each - unlabelled]):
        raise InputError(f"Nothing is labelled in {path}. Label some slices of at least one time.")
    blank = sum(values[time] == {0} for time in labelled)
    if rules.blank_is_unlabelled is None and 2 * blank >= len(stack):
        raise InputError(
            f"{path} is blank at {blank} of {len(stack)} times. Pass --sparse_labels if those are "
            "unlabelled, or --nosparse_labels if they are background."
        )
    return labelled


def _pair_by_name(folder: Path, source: Source) -> dict[int, Path]:
    paired: dict[int, Path] = {}
    for name, path in cases.list_members(folder).items():
        numbers = re.findall(r"(?<![a-z])t(\d+)", name.lower()) or re.findall(r"\d+", name)
        if not numbers or int(numbers[-1]) >= source.times:
            raise InputError(
                f"{path} names no time of {source.path}. Name it with a number from t0 to "
                f"t{source.times - 1}, or move it out of the folder."
            )
        if (twin := paired.setdefault(int(numbers[-1]), path)) != path:
            raise InputError(f"{path} and {twin.name} are for the same time. Keep one of them.")
    return paired


def _open_stack(path: Path, source: Source) -> list[Source] | None:
    """Opens labels by the axes that they name, or else by those of the input or the usual ones."""
    usual = "xyzt" if format_of(path) is NiftiSource else "tzyx"
    for axes in dict.fromkeys([source.options.axes, usual]):
        options = ReadOptions(axes=axes, labelled=grid_of(source), takes_stacks=True)
        if (stack := open_with(path, options)).times == source.times:
            return stack.list_time_points()
    return None
