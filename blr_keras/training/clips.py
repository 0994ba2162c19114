"""Training data at the working size, with the labelled axis first."""

import dataclasses

import numpy as np

from blr_keras.data import Labels, Source
from blr_keras.inference import grids
from blr_keras.models.architecture import Usage

_TILE = 4
_HELD_OUT_SHARE = 0.15


@dataclasses.dataclass(frozen=True)
class Clip:
    """A standardised volume and its targets.

    A target gives, for each pixel of a slice, the share that each class covers. That keeps edges
    finer than the working grid, and thin scribbles. Where the shares sum to 0, nothing is known.
    """

    volume: np.ndarray  # (slices, height, width, channels)
    targets: dict[int, np.ndarray]  # slice -> (height, width, classes)


def load(source: Source, labels: Labels, usage: Usage) -> Clip:
    volume = grids.to_working(source, usage)[:]
    classes = np.arange(len(labels.coding.ids))
    targets = {
        index: grids.resize(mask[..., None] == classes, volume.shape[1:3])
        for index, mask in sorted(labels.slices.items())
    }
    return Clip(volume, targets)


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
