"""Holds labels compressed, so that a set of many volumes fits in memory."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from blr_keras.data.disk_cache import DiskCache
from blr_keras.data.labels.label_map import UNLABELLED
from blr_keras.data.labels.slices import Labels


def packed(labels: Labels) -> Labels:
    """Returns the same labels, with each slice compressed until it is read."""
    objects = _Packed(labels.objects, np.int32) if labels.objects else {}
    return dataclasses.replace(labels, slices=_Packed(labels.slices, np.int16), objects=objects)


def as_volume(labels: Labels, shape: Sequence[int]) -> np.ndarray:
    """Returns the class indices of a whole volume of `shape`, with -1 where it is unlabelled."""
    volume = np.full(shape[:3], UNLABELLED, np.int32 if labels.objects else np.int16)
    for index, mask in labels.slices.items():
        np.moveaxis(volume, labels.axis, 0)[index] = mask
    return volume


class _Packed(Mapping[int, np.ndarray]):
    def __init__(self, slices: Mapping[int, np.ndarray], dtype: type) -> None:
        self._positions = {index: position for position, index in enumerate(slices)}
        self._cache = DiskCache(slices.values(), dtype, pack_all=True)

    def __getitem__(self, index: int) -> np.ndarray:
        position = self._positions[index]
        return self._cache[position : position + 1][0]

    def __iter__(self) -> Iterator[int]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._positions)
