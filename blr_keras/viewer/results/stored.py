"""An image's predicted masks, their uncertainty and their separated objects, as files."""

import dataclasses
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from blr_keras import files
from blr_keras.data.formats.npy import write_npy
from blr_keras.errors import reading
from blr_keras.evaluation.forecast import ExpectedJ
from blr_keras.imaging import planes

_CLASSES, _UNCERTAINTY, _SUMMARY = "classes.npy", "uncertainty.npy", "summary.json"
_NUMBERS, _SIZES = "numbers.npy", "sizes.npy"
_UNCERTAINTY_PIXELS = 2**18  # Upper limit for one slice.


def measure_uncertainty(probabilities: np.ndarray) -> np.ndarray:
    """Returns a slice's uncertainty, perhaps smaller: 0 if sure, 255 if no class is above half."""
    step = math.ceil(math.sqrt(math.prod(probabilities.shape[:2]) / _UNCERTAINTY_PIXELS))
    size = [math.ceil(side / step) for side in probabilities.shape[:2]]
    missed = planes.resize(1 - probabilities.max(axis=-1, keepdims=True), size)[..., 0]
    return np.round(255 * np.clip(2 * missed, 0, 1)).astype(np.uint8)


@dataclasses.dataclass(frozen=True)
class StoredMasks:
    """A model's result for one image.

    Attributes:
        axis: The image's axis along which the arrays are slices.
        classes: The model's class indices, as an array or, to save them, a `DiskCache`.
        uncertainty: Each slice's result of `measure_uncertainty`, held like `classes`.
        by_slice: The uncertainty of each slice as a whole.
        expected_j: What validation says of the masks, if anything.
        across: Like `by_slice` for each other axis, if its slices are worth labelling too.
    """

    axis: int
    classes: Any
    uncertainty: Any
    by_slice: Sequence[float]
    expected_j: ExpectedJ | None
    across: Mapping[int, Sequence[float]] = dataclasses.field(default_factory=dict)

    @classmethod
    def load(cls, folder: Path) -> Self:
        """Maps the arrays, so that only the slices which are looked at are read."""
        with reading(folder):
            summary = json.loads((folder / _SUMMARY).read_bytes())
            arrays = [np.load(folder / name, mmap_mode="r") for name in (_CLASSES, _UNCERTAINTY)]
            j = summary["expected_j"]
            expected = None if j is None else ExpectedJ(j)
            across = {int(axis): values for axis, values in summary.get("across", {}).items()}
            return cls(summary["axis"], arrays[0], arrays[1], summary["by_slice"], expected, across)

    def save(self, folder: Path, objects: Any = None) -> None:
        """Writes the folder, with any `DiskCache` of object numbers from a model of instances."""
        j = self.expected_j and self.expected_j.value
        summary = {"axis": self.axis, "by_slice": list(self.by_slice), "expected_j": j}
        with files.atomic(folder) as partial:
            files.write_text(partial / _SUMMARY, json.dumps({**summary, "across": self.across}))
            for name, slices in ((_CLASSES, self.classes), (_UNCERTAINTY, self.uncertainty)):
                write_npy(partial / name, slices, slices.shape, slices[:1].dtype)
            if objects is not None:
                StoredObjects.save(StoredObjects.locate(partial, 1), objects)


@dataclasses.dataclass(frozen=True)
class StoredObjects:
    """The separate objects of one class of some `StoredMasks`.

    Attributes:
        numbers: Like the masks' classes, each voxel's object from 1, or 0 outside the class.
        sizes: By number, each object's count of voxels.
    """

    numbers: np.ndarray
    sizes: np.ndarray

    @staticmethod
    def locate(masks: Path, index: int) -> Path:
        """Returns where the objects of a class index are kept, within the folder of the masks."""
        return masks / f"objects-{index}"

    @classmethod
    def load(cls, folder: Path) -> Self:
        with reading(folder):
            return cls(np.load(folder / _NUMBERS, mmap_mode="r"), np.load(folder / _SIZES))

    @staticmethod
    def save(folder: Path, numbers: Any) -> None:
        """Writes a `DiskCache` of object numbers."""
        with files.atomic(folder) as partial:
            partial.mkdir()
            write_npy(partial / _NUMBERS, numbers, numbers.shape, numbers[:1].dtype)
            np.save(partial / _SIZES, _count_voxels(numbers))


def _count_voxels(slices: Iterable[np.ndarray]) -> np.ndarray:
    sizes = np.zeros(1, np.int64)
    for each in slices:
        counts = np.bincount(each[each > 0], minlength=len(sizes))
        counts[: len(sizes)] += sizes
        sizes = counts
    return sizes
