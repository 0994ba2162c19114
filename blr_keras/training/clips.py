"""Training data at the working size, with the labelled axis first."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from blr_keras.data import Labels, Source
from blr_keras.inference import grids
from blr_keras.inference.spool import Spool
from blr_keras.models.architecture import Usage

_TILE = 4
_HELD_OUT_SHARE = 0.15
_LEAST_IOU = 0.8


@dataclasses.dataclass(frozen=True)
class Clip:
    """A standardised volume and its targets.

    A target gives, for each pixel of a slice, the share that each class covers. That keeps edges
    finer than the working grid, and thin scribbles. Where the shares sum to 0, nothing is known.
    """

    volume: np.ndarray | Spool  # (slices, height, width, channels)
    targets: dict[int, np.ndarray]  # slice -> (height, width, classes)


def load(source: Source, labels: Labels, usage: Usage) -> Clip:
    volume = grids.to_working(source, usage)
    classes = np.arange(len(labels.coding.ids))
    targets = {
        index: grids.resize(mask[..., None] == classes, volume.shape[1:3])
        for index, mask in sorted(labels.slices.items())
    }
    return Clip(volume, targets)


def survive(labels: Labels, size: Sequence[int]) -> bool:
    """Whether each class of a few labelled slices is much the same once shrunk and enlarged."""
    classes = np.arange(len(labels.coding.ids))
    shared, either = np.zeros((2, len(classes)))
    masks = list(labels.slices.values())
    for mask in masks[:: -(-len(masks) // 4)]:
        drawn = mask[..., None] == classes
        shares = grids.resize(grids.resize(drawn, size), mask.shape)
        kept = (shares.argmax(axis=-1)[..., None] == classes) & (mask >= 0)[..., None]
        shared += (kept & drawn).sum(axis=(0, 1))
        either += (kept | drawn).sum(axis=(0, 1))
    return bool(np.all(shared >= _LEAST_IOU * either))


def hold_out(clip: Clip, seed: int) -> tuple[Clip, Clip]:
    """Splits the labels by small tiles: three labelled frames cannot spare a whole one."""
    rng = np.random.default_rng(seed)
    rows, columns = (np.arange(size) // _TILE for size in clip.volume.shape[1:3])
    kept, held = {}, {}
    for index, target in clip.targets.items():
        tiles = rng.random((rows[-1] + 1, columns[-1] + 1, 1)) < _HELD_OUT_SHARE
        chosen = tiles[rows][:, columns]
        kept[index], held[index] = target * ~chosen, target * chosen
    return Clip(clip.volume, kept), Clip(clip.volume, held)
