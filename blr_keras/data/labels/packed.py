"""Holds labels compressed, so that a set of many volumes fits in memory."""

import dataclasses
import zlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from blr_keras.data.labels.label_map import UNLABELLED
from blr_keras.data.labels.slices import Labels


def packed(labels: Labels) -> Labels:
    """Returns the same labels, with each slice compressed until it is read."""
    return dataclasses.replace(labels, slices=_Packed(labels.slices))


def as_volume(labels: Labels, shape: Sequence[int]) -> np.ndarray:
    """Returns the class indices of a whole volume of `shape`, with -1 where it is unlabelled."""
    volume = np.full(shape[:3], UNLABELLED, np.int16)
    for index, mask in labels.slices.items():
        np.moveaxis(volume, labels.axis, 0)[index] = mask
    return volume


class _Packed(Mapping[int, np.ndarray]):
    def __init__(self, slices: Mapping[int, np.ndarray]) -> None:
        self._shape = next((mask.shape for mask in slices.values()), ())
        self._bytes = {i: zlib.compress(m.astype(np.int16).tobytes(), 1) for i, m in slices.items()}

    def __getitem__(self, index: int) -> np.ndarray:
        return np.frombuffer(zlib.decompress(self._bytes[index]), np.int16).reshape(self._shape)

    def __iter__(self) -> Iterator[int]:
        return iter(self._bytes)

    def __len__(self) -> int:
        return len(self._bytes)
