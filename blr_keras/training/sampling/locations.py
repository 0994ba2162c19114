"""Where in a case its patches are sampled."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

import numpy as np

from blr_keras.data import Labels
from blr_keras.layers.training.patches import RandomPatch

_POINTS_PER_CLASS = 64
_MOST_WHOLE_MASKS = 64


class Locations(Protocol):
    def draw_corner(
        self, patch_size: Sequence[int], total_stride: Sequence[int], rng: np.random.Generator
    ) -> np.ndarray:
        """Returns the slice, row and column at which a random patch starts, before augmentation."""


@dataclasses.dataclass(frozen=True)
class NearLabelledSlices:
    """Patches that hold a labelled pixel. Each class on a slice is as likely as any other.

    Attributes:
        soft_labels: `(height, width, classes)` for each labelled slice, by index.
        depth: The number of slices of the case.
        by_class: Whether a patch picks its class first, and then a slice. Strokes of one class on
            further slices then take no patches from the other classes.
    """

    soft_labels: Mapping[int, np.ndarray]
    depth: int
    by_class: bool = False

    def draw_corner(
        self, patch_size: Sequence[int], total_stride: Sequence[int], rng: np.random.Generator
    ) -> np.ndarray:
        k, chances = None, self._slice_chances
        if self.by_class and (shown := list(self._chances_by_class)):
            k = rng.choice(shown)
            chances = self._chances_by_class[k]
        index = rng.choice(list(self.soft_labels), p=chances)
        length = patch_size[0] + -patch_size[0] % total_stride[0]
        start = np.clip(index - rng.integers(length), 0, max(0, self.depth - length))
        # Without this shift, a label would always have the same place within the total stride.
        start += RandomPatch([length], total_stride[0]).draw_shift(rng)[0]
        start = np.clip(start, index - length + 1, index)
        return np.array([start, *self._draw_in_plane(index, patch_size[1:], k, rng)])

    @functools.cached_property
    def classes_by_slice(self) -> dict[int, np.ndarray]:
        """The classes that each labelled slice shows."""
        return {i: np.flatnonzero(x.any(axis=(0, 1))) for i, x in self.soft_labels.items()}

    @functools.cached_property
    def _slice_chances(self) -> np.ndarray:
        # By the square root of the area: a scribble is still sampled, but a stray line seldom.
        weights = np.sqrt([each.sum(dtype=float) + 1e-6 for each in self.soft_labels.values()])
        return weights / weights.sum()

    @functools.cached_property
    def _chances_by_class(self) -> dict[int, np.ndarray]:
        weights = np.sqrt([x.sum(axis=(0, 1), dtype=float) for x in self.soft_labels.values()])
        return {k: each / each.sum() for k, each in enumerate(weights.T) if each.any()}

    def _draw_in_plane(
        self, index: int, size: Sequence[int], k: int | None, rng: np.random.Generator
    ) -> np.ndarray:
        soft_labels, classes = self.soft_labels[index], self.classes_by_slice[index]
        room = np.subtract(soft_labels.shape[:2], size)
        if not room.any() or not classes.size:
            return np.zeros(2, int)
        covered = soft_labels[..., rng.choice(classes) if k is None else k] != 0
        pixel = np.unravel_index(rng.choice(np.flatnonzero(covered)), covered.shape)
        return np.clip(pixel - np.round(rng.uniform(0.2, 0.8, 2) * size), 0, room)


@dataclasses.dataclass(frozen=True)
class NearPoints:
    """Patches around given points, as far as that keeps them within the case.

    Along an axis on which the case is the smaller, a patch is centred on it.

    Attributes:
        groups: Each is `(points, 3)`. A patch picks a group, and then one of its points.
        shape: The size of the case.
        chances: Those of the groups, if they are not all alike.
    """

    groups: Sequence[np.ndarray]
    shape: Sequence[int]
    chances: Sequence[float] | None = None

    def draw_corner(
        self, patch_size: Sequence[int], total_stride: Sequence[int], rng: np.random.Generator
    ) -> np.ndarray:
        point = rng.choice(self.groups[rng.choice(len(self.groups), p=self.chances)])
        return RandomPatch(patch_size).draw_corner(point, self.shape[:3], rng)


def near_classes(classes: np.ndarray, shape: Sequence[int]) -> NearPoints:
    """Returns locations at each class of a volume of class indices, on a grid of `shape`."""
    rng, groups = np.random.default_rng(0), []
    for k in np.flatnonzero(np.bincount(classes[classes >= 0])):
        chosen = rng.choice(np.flatnonzero(classes == k), _POINTS_PER_CLASS)
        points = np.transpose(np.unravel_index(chosen, classes.shape))
        groups.append((points + 0.5) * shape[:3] / classes.shape - 0.5)
    # NumPy draws other numbers when it is given chances, even a single one.
    chances = RandomPatch.class_chances(len(groups)) if len(groups) > 1 else None
    return NearPoints(groups, shape, chances)


def near_boundaries(masks: Iterable[np.ndarray], shape: Sequence[int]) -> NearPoints:
    """Returns locations on the boundary of each class of some masks, stacked to `shape`."""
    groups = [
        np.insert(pixels, 0, index, axis=1)
        for index, mask in enumerate(masks)
        for pixels in find_boundaries(mask)
    ]
    return NearPoints(groups, shape)


def find_boundaries(mask: np.ndarray) -> list[np.ndarray]:
    """Returns for each class the rows and columns at which it follows another labelled class."""
    is_boundary = np.zeros(mask.shape, bool)
    is_boundary[1:] |= (mask[1:] != mask[:-1]) & (mask[:-1] >= 0)
    is_boundary[:, 1:] |= (mask[:, 1:] != mask[:, :-1]) & (mask[:, :-1] >= 0)
    classes = np.unique(mask[is_boundary & (mask >= 0)])
    return [np.argwhere(is_boundary & (mask == k)).astype(np.int32) for k in classes]


def pick_whole_masks(labels: Labels) -> dict[int, np.ndarray]:
    """Returns by index the whole masks to learn boundaries from: all, or of many an even spread."""
    chosen = labels.whole[:: 1 + len(labels.whole) // _MOST_WHOLE_MASKS]
    return {index: labels.slices[index] for index in chosen}
