"""The arrays of the layers that show results: they follow the run, the previews and the paint."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import DTypeLike

from blr_keras.data.lazy import LazyArray, Upsampled
from blr_keras.imaging import planes
from blr_keras.viewer.painting.drawing import Drawing
from blr_keras.viewer.painting.snapshot import DTYPE, Plane, Snapshot
from blr_keras.viewer.results.result import Corrected, Result, hide_background
from blr_keras.viewer.results.stored import measure_uncertainty

_GREYS = range(256)


class Patched(LazyArray):
    """The volume that `get_base` returns, or 0 without one. One slice of it may be newer."""

    def __init__(
        self, shape: Sequence[int], dtype: DTypeLike, get_base: Callable[[], LazyArray | None]
    ) -> None:
        super().__init__(shape[:3], dtype)
        self._get_base = get_base
        self.patch: tuple[Plane, LazyArray] | None = None

    def covers(self, plane: Plane) -> bool:
        """Whether it has anything to show on a slice."""
        return self._get_base() is not None or (self.patch is not None and self.patch[0] == plane)

    def _block(self, places: Sequence[np.ndarray]) -> np.ndarray:
        block, patch = np.zeros(list(map(len, places)), self.dtype), self.patch
        if (base := self._get_base()) is not None:
            block[:] = base._block(places)  # noqa: SLF001
        if patch is not None:
            (axis, position), newer = patch
            for index in np.flatnonzero(places[axis] == position).tolist():
                one = [each[[index]] if a == axis else each for a, each in enumerate(places)]
                block[Plane(axis, index).key] = newer._block(one).squeeze(axis)  # noqa: SLF001
        return block


class _Outlines(LazyArray):
    """The numbered outlines of one class of the paint, as a volume."""

    def __init__(self, drawn: Snapshot, number: int) -> None:
        super().__init__(drawn.shape, np.uint32)
        self._drawn, self._number = drawn, number

    def _block(self, places: Sequence[np.ndarray]) -> np.ndarray:
        block = np.zeros(list(map(len, places)), self.dtype)
        for plane in (x for x, each in self._drawn.slices.items() if each.outlines):
            within = np.ix_(*(each for a, each in enumerate(places) if a != plane.axis))
            for index in np.flatnonzero(places[plane.axis] == plane.position).tolist():
                outlines = self._drawn.get_outlines(plane, self._number)
                block[Plane(plane.axis, index).key] = outlines[within]
        return block


class ShownMasks:
    """What the layers show of an image's results. Any thread may change it.

    Attributes:
        result: The masks of the image from the run that shows, if it has any.
        numbers: The classes by their numbers, but with 0 for the background. Paint wins in them.
        objects: The numbers of the separated objects, or until then of the outlines in the paint.
        compared: Like `numbers`, but as another run has predicted them.
        checked, to_check: The slices of the result that the user has been sent to, and will be.
        version: A count that rises with each change, other than of the paint.
    """

    def __init__(self, drawing: Drawing) -> None:
        self._drawing, self._shape, self.version = drawing, drawing.shape, 0
        self.numbers = Patched(self._shape, DTYPE, self._get_classes)
        self.objects = Patched(self._shape, np.uint32, self._get_objects)
        self.uncertainty = Patched(self._shape, np.uint8, self._get_uncertainty)
        self.compared = Patched(self._shape, DTYPE, lambda: self._compared)
        self._compared: LazyArray | None = None
        self._interpolated: LazyArray | None = None
        self.show(None, None)

    @property
    def corrected(self) -> Corrected | None:
        """The result with the paint as it is now."""
        result = self.result
        return result.correct(self._drawing.snapshot) if result else None

    def show(self, result: Result | None, counted: int | None) -> None:
        """Shows a result or nothing in place of any preview, given any class of objects."""
        self.result, self._counted, self._interpolated = result, counted, None
        self.checked, self.to_check = list[Plane](), list[Plane]()
        self.numbers.patch = self.uncertainty.patch = self.objects.patch = None
        self.version += 1

    def compare(self, other: Result | None) -> None:
        self._compared = other.predicted if other else None
        self.version += 1

    def show_interpolated(self, classes: np.ndarray, axis: int, numbers: Sequence[int]) -> None:
        """Shows class indices of any size, as slices of `axis`, while there is no result."""
        self._interpolated = Upsampled(classes, axis, self._shape, hide_background(numbers))
        self.version += 1

    def show_preview(self, plane: Plane, probabilities: np.ndarray, numbers: Sequence[int]) -> None:
        """Shows one slice's class probabilities of any size, over the rest."""

        def patch(values: np.ndarray, table: Sequence[int]) -> tuple[Plane, LazyArray]:
            return plane, Upsampled(values[None], plane.axis, self._shape, table)

        # A model of instances has several channels for its last class, by the depth in an object.
        probabilities = np.add.reduceat(probabilities, range(len(numbers)), axis=-1)
        classes = planes.resize(probabilities, plane.shape_in(self._shape)).argmax(axis=-1)
        self.numbers.patch = patch(classes, hide_background(numbers))
        self.uncertainty.patch = patch(measure_uncertainty(probabilities), _GREYS)
        self.objects.patch = patch(np.zeros((1, 1), int), [0])
        self.version += 1

    def _get_classes(self) -> LazyArray | None:
        corrected = self.corrected
        return corrected.classes if corrected else self._interpolated

    def _get_objects(self) -> LazyArray | None:
        if (corrected := self.corrected) and corrected.objects is not None:
            return corrected.objects
        return _Outlines(self._drawing.snapshot, self._counted) if self._counted else None

    def _get_uncertainty(self) -> LazyArray | None:
        if not (result := self.result):
            return None
        return Upsampled(result.stored.uncertainty, result.axis, self._shape, _GREYS)
