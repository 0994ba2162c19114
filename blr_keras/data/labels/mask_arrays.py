"""Labels that a program hands over as arrays."""

import functools
import operator
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from blr_keras.data.formats.image_file import Pixels
from blr_keras.data.formats.source import array_source
from blr_keras.data.labels.mask_volume import MaskVolume
from blr_keras.data.labels.placement import Loaders, MaskSet, Placement
from blr_keras.errors import InputError


def wrap_arrays(labels: Mapping[int, ArrayLike] | ArrayLike) -> MaskSet:
    """Returns `{index: 2D mask}`, or a whole array of ids, as a set of masks."""
    if isinstance(labels, Mapping):
        return _MasksByIndex(labels)
    return MaskVolume(array_source(labels, "The label array"))


class _MasksByIndex(MaskSet):
    marks_void = True

    def __init__(self, masks: Mapping[int, ArrayLike]) -> None:
        self.path, self._masks = Path("labels"), masks

    def place(self, placement: Placement) -> Loaders:
        loaders, count = {}, placement.source.shape[placement.axis]
        for key, mask in self._masks.items():
            name, values = f"The mask of slice {key}", np.asarray(mask)
            if not isinstance(key, int | np.integer) or not 0 <= key < count:
                raise InputError(f"Masks take the slices 0 to {count - 1} as keys, not {key!r}.")
            placement.check_size(values.shape[:2] if values.ndim == 3 else values.shape, name)
            if values.dtype.kind not in "buif":
                raise InputError(f"{name} holds values of type {values.dtype}. Give whole ids.")
            if placement.only is None or key in placement.only:
                load = functools.partial(Pixels, np.atleast_3d(values))
                loaders[operator.index(key)] = name, load
        return loaders
