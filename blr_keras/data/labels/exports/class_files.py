"""A folder with a binary volume for each class, as TotalSegmentator and dcmrtstruct2nii write."""

import copy
import dataclasses
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data.formats.image_file import natural_order
from blr_keras.data.formats.registry import open_volume, open_with
from blr_keras.data.formats.source import ReadOptions, Segment, Source
from blr_keras.data.labels.cleaning import distinct, list_values
from blr_keras.data.labels.exports.json_fields import class_name
from blr_keras.data.labels.label_map import UNLABELLED
from blr_keras.data.labels.mask_volume import MaskVolume
from blr_keras.data.labels.placement import Placement
from blr_keras.data.overlaps import merge_regions
from blr_keras.errors import InputError

_EXTENSION = re.compile(r"\.(nii|nii\.gz|(seg\.)?nrrd|nhdr|mha|mhd)$", re.IGNORECASE)
_NUMBER = re.compile(r"\d+")
_DISTINCT = 0.9  # The least that classes cover together, as a fraction of the sum of their sizes.


def list_class_files(folder: Path) -> list[Path]:
    """Returns a folder's NIfTI, NRRD and MetaImage files, in the order of their names."""
    files = [path for path in folder.iterdir() if _EXTENSION.search(path.name)]
    visible = (path for path in files if not path.name.startswith("."))
    return sorted(visible, key=lambda path: natural_order(_name(path)))


def open_grid(folder: Path, **options: Any) -> Source:
    """Returns the geometry of a folder's class files, as a source that has the folder's path."""
    source = copy.copy(open_volume(list_class_files(folder)[0], **options))
    source.path = folder
    return source


def holds_classes(folder: Path) -> bool:
    """Whether a folder's volumes are the classes of one scan, rather than masks of several scans.

    Classes are binary, lie on one grid, hardly overlap, and differ in name by more than a number.
    """
    files = list_class_files(folder)
    if len({_NUMBER.sub("", _name(path)) for path in files}) < 2:
        return False
    first = open_volume(files[0])
    covered, total = np.zeros(first.shape, bool), 0
    for volume in map(open_volume, files):
        is_placed_alike = np.allclose(volume.geometry.place(), first.geometry.place(), atol=1e-3)
        if volume.shape != first.shape or not is_placed_alike:
            return False
        values = volume.read()
        inside = values > 0
        if np.count_nonzero(inside & (values < values.max())):
            return False
        covered |= inside
        total += int(np.count_nonzero(inside))
    return bool(np.count_nonzero(covered) >= _DISTINCT * total)


class ClassFiles(MaskVolume):
    """Classes are named like their files, and numbered from 1 in that order, even if empty."""

    def __init__(self, folder: Path, files: Sequence[Path], options: ReadOptions) -> None:
        objects = [path for path in files if _name(path).lower() != "background"] or files
        self._volumes = [open_with(path, options) for path in objects]
        super().__init__(self._volumes[0])
        self.path = folder
        self.segments = [Segment(k, _name(path)) for k, path in enumerate(objects, start=1)]

    def read(self, placement: Placement) -> np.ndarray:
        source = placement.source
        if source.path != self.path:
            self._refuse_cases(source.path)
        source.require_memory(4 * math.prod(source.shape[:3]))
        ids = np.zeros(source.shape[:3], np.int16)

        def read_regions() -> Iterator[tuple[int, np.ndarray]]:
            for id_, volume in enumerate(self._volumes, start=1):
                # Along the last axis, a volume is never streamed.
                values = MaskVolume(volume).read(dataclasses.replace(placement, axis=2))
                assert values is not None
                ids[(values[..., 0] < 0) & (ids == 0)] = UNLABELLED
                yield id_, _binary(values, volume.path)

        merge_regions(read_regions(), ids, self.path)
        self.notes = [f"{len(self._volumes)} files, one for each class"]
        return ids[..., None]

    def _refuse_cases(self, input_path: Path) -> None:
        """Refuses a folder whose files are the labels of several inputs, not several classes."""
        names, own = [segment.name for segment in self.segments], _name(input_path)
        differ_by_number = len({_NUMBER.sub("", name) for name in names}) == 1
        for name, volume in zip(names, self._volumes, strict=True):
            numbers = _numbers(name)
            is_numbered_alike = bool(numbers) and numbers == _numbers(own)[: len(numbers)]
            if name == own or (differ_by_number and is_numbered_alike):
                raise InputError(
                    f"{volume.path} is named like the input {input_path}, so its folder does not "
                    "seem to hold a file for each class. Give the one label file, or a folder "
                    "with only files that are named after classes."
                )


def _name(path: Path) -> str:
    return class_name(_EXTENSION.sub("", path.name))


def _numbers(name: str) -> list[int]:
    return [int(digits) for digits in _NUMBER.findall(name)]


def _binary(values: np.ndarray, path: Path) -> np.ndarray:
    """Returns where a (D, H, W, 1) volume marks its class."""
    inside = values[..., 0] > 0
    levels = distinct(values[inside]) if inside.any() else []
    if len(levels) > 1:
        raise InputError(
            f"{path} holds the values {list_values(levels)}, but in a folder with a file for each "
            "class, each holds only 0 and one other value. If it has all the labels, give its path."
        )
    return inside
