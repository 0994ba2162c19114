"""An image's predicted masks and their uncertainty: as files, and as arrays to show."""

import dataclasses
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from blr_keras import files
from blr_keras.data.formats.npy import write_npy
from blr_keras.data.lazy import LazyArray, Upsampled
from blr_keras.errors import reading
from blr_keras.evaluation.forecast import ExpectedJ
from blr_keras.imaging import planes
from blr_keras.viewer.painting.classes import BACKGROUND
from blr_keras.viewer.painting.snapshot import DTYPE, Plane

_CLASSES, _UNCERTAINTY, _SUMMARY = "classes.npy", "uncertainty.npy", "summary.json"
_GREYS = range(256)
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
    """

    axis: int
    classes: Any
    uncertainty: Any
    by_slice: Sequence[float]
    expected_j: ExpectedJ | None

    @classmethod
    def load(cls, folder: Path) -> Self:
        """Maps the arrays, so that only the slices which are looked at are read."""
        with reading(folder):
            summary = json.loads((folder / _SUMMARY).read_bytes())
            arrays = [np.load(folder / name, mmap_mode="r") for name in (_CLASSES, _UNCERTAINTY)]
            j = summary["expected_j"]
            expected = None if j is None else ExpectedJ(j)
            return cls(summary["axis"], arrays[0], arrays[1], summary["by_slice"], expected)

    def save(self, folder: Path) -> None:
        j = self.expected_j and self.expected_j.value
        summary = {"axis": self.axis, "by_slice": list(self.by_slice), "expected_j": j}
        with files.atomic(folder) as partial:
            files.write_text(partial / _SUMMARY, json.dumps(summary))
            for name, slices in ((_CLASSES, self.classes), (_UNCERTAINTY, self.uncertainty)):
                write_npy(partial / name, slices, slices.shape, slices[:1].dtype)


class Patched(LazyArray):
    """A volume that is 0 until it gets a `base`, and of which one slice may be newer."""

    def __init__(self, shape: Sequence[int], dtype: np.dtype) -> None:
        super().__init__(shape[:3], dtype)
        self.base: Upsampled | None = None
        self.patch: tuple[Plane, Upsampled] | None = None

    def covers(self, plane: Plane) -> bool:
        """Whether it has anything to show on a slice."""
        return self.base is not None or (self.patch is not None and self.patch[0] == plane)

    def _block(self, places: Sequence[np.ndarray]) -> np.ndarray:
        block, base, patch = np.zeros(list(map(len, places)), self.dtype), self.base, self.patch
        if base is not None:
            block[:] = base._block(places)  # noqa: SLF001
        if patch is not None:
            (axis, position), newer = patch
            for index in np.flatnonzero(places[axis] == position).tolist():
                one = [each[[index]] if a == axis else each for a, each in enumerate(places)]
                block[Plane(axis, index).key] = newer._block(one).squeeze(axis)  # noqa: SLF001
        return block


class ShownMasks:
    """What the layers Masks and Uncertainty show of an image. Any thread may change it.

    Attributes:
        stored: The latest run's result for the image, if it has one.
        numbers: The predicted classes, by their numbers, but with 0 for the background.
        checked, to_check: The slices of that result that the user has been sent to, and will be.
        version: A count that rises with each change.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        self._shape, self.version = tuple(shape[:3]), 0
        self.numbers, self.uncertainty = Patched(shape, DTYPE), Patched(shape, np.dtype(np.uint8))
        self.show(None, ())

    def show(self, stored: StoredMasks | None, numbers: Sequence[int]) -> None:
        """Shows a result or nothing, given the number of each class, in place of any preview."""
        self.stored, self.checked, self.to_check = stored, list[int](), list[int]()
        self.numbers.patch = self.uncertainty.patch = None
        self.numbers.base = self.uncertainty.base = None
        if stored:
            self.uncertainty.base = Upsampled(stored.uncertainty, stored.axis, self._shape, _GREYS)
            self.show_classes(stored.classes, stored.axis, numbers)
        self.version += 1

    def show_classes(self, classes: np.ndarray, axis: int, numbers: Sequence[int]) -> None:
        """Shows class indices of any size, as slices of `axis`."""
        self.numbers.base = Upsampled(classes, axis, self._shape, _hide_background(numbers))
        self.version += 1

    def show_preview(self, plane: Plane, probabilities: np.ndarray, numbers: Sequence[int]) -> None:
        """Shows one slice's class probabilities of any size, over the rest."""
        classes = planes.resize(probabilities, plane.shape_in(self._shape)).argmax(axis=-1)
        uncertainty, shown = measure_uncertainty(probabilities), _hide_background(numbers)
        self.numbers.patch = plane, Upsampled(classes[None], plane.axis, self._shape, shown)
        self.uncertainty.patch = (
            plane,
            Upsampled(uncertainty[None], plane.axis, self._shape, _GREYS),
        )
        self.version += 1


def _hide_background(numbers: Sequence[int]) -> list[int]:
    return [0 if number == BACKGROUND else number for number in numbers]
