"""Training data at the working size, with the labelled axis first."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

import numpy as np

from blr_keras.data import UNLABELLED, Labels
from blr_keras.imaging import planes
from blr_keras.imaging.resample import resize_array
from blr_keras.pipeline.spool import Spool

_MOST_LEFT_OUT = 8  # For scoring.
_TILE = 4
_HELD_OUT_SHARE = 0.15


@dataclasses.dataclass(frozen=True)
class Clip:
    """A standardised volume and its targets.

    A target gives, for each pixel of a slice, the share that each class covers. That keeps edges
    finer than the working grid, and thin scribbles. Where the shares sum to 0, nothing is known.
    """

    volume: np.ndarray | Spool  # (slices, height, width, channels)
    targets: dict[int, np.ndarray]  # slice -> (height, width, classes)
    stand_ins: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    is_colour: bool = False  # Photographs rather than a scan.

    @functools.cached_property
    def has_outlines(self) -> bool:
        """Whether the labels are whole masks rather than scribbles."""
        return max(target.sum(axis=-1).mean() for target in self.targets.values()) > 0.5

    @functools.cached_property
    def labelled_areas(self) -> np.ndarray:
        return np.array([target.sum(dtype=float) for target in self.targets.values()])

    @functools.cached_property
    def present(self) -> dict[int, np.ndarray]:
        """The classes on each labelled slice."""
        return {i: np.flatnonzero(target.any(axis=(0, 1))) for i, target in self.targets.items()}

    def classes(self, index: int) -> np.ndarray:
        """A labelled slice's class indices, with -1 where little is known."""
        target = self.targets[index]
        return np.where(target.sum(axis=-1) > 0.5, target.argmax(axis=-1), UNLABELLED)

    def shown(self, index: int) -> np.ndarray:
        """A slice as training sees it: a stand-in replaces it."""
        if index in self.stand_ins:
            return self.stand_ins[index]
        return self.volume[index : index + 1][0]


def labelled(volume: np.ndarray | Spool, labels: Labels) -> Clip:
    classes = np.arange(len(labels.label_map.ids))
    targets = {
        index: resize_array(mask[..., None] == classes, volume.shape[1:3])
        for index, mask in sorted(labels.slices.items())
    }
    return Clip(volume, targets)


def survival(labels: Labels, size: Sequence[int]) -> float:
    """The least IoU of a class with itself shrunk and enlarged, over a few labelled slices."""
    classes = np.arange(len(labels.label_map.ids))
    shared, either = np.zeros((2, len(classes)))
    masks = list(labels.slices.values())
    for mask in masks[:: -(-len(masks) // 4)]:
        drawn = mask[..., None] == classes
        shares = resize_array(resize_array(drawn, size), mask.shape)
        kept = (shares.argmax(axis=-1)[..., None] == classes) & (mask >= 0)[..., None]
        shared += (kept & drawn).sum(axis=(0, 1))
        either += (kept | drawn).sum(axis=(0, 1))
    return float(np.min(shared[either > 0] / either[either > 0], initial=1))


def detail(images: Sequence[np.ndarray], size: Sequence[int]) -> float:
    """The share of some slices' variance that is left when they are shrunk and enlarged."""
    lost = total = 0.0
    for image in images:
        image = (image - image.mean(axis=(0, 1))).astype(np.float32)
        lost += np.sum((planes.resize(planes.resize(image, size), image.shape[:2]) - image) ** 2)
        total += np.sum(image**2)
    return float(1 - lost / total) if total else 1.0


def leave_out(clip: Clip) -> tuple[Clip, list[int]]:
    """The clip without every third whole slice that shows an object, and those slices.

    A slice stays if it is the only one, or if a class would leave with it.
    """

    def classes(indices: Iterable[int]) -> set[int]:
        return {int(k) for i in indices for k in clip.present[i]}

    whole = [i for i, t in clip.targets.items() if t.sum(-1).mean() > 0.9 and t[..., 1:].any()]
    for held in (whole[1::3], whole[-1:], whole[:1]):
        kept = {index: target for index, target in clip.targets.items() if index not in held}
        if held and classes(held) <= classes(kept):
            return dataclasses.replace(clip, targets=kept), held[:_MOST_LEFT_OUT]
    return clip, []


def hold_out(clip: Clip, seed: int) -> tuple[Clip, Clip]:
    """Splits the labels by small tiles: three labelled frames cannot spare a whole one."""
    rng = np.random.default_rng(seed)
    rows, columns = (np.arange(size) // _TILE for size in clip.volume.shape[1:3])
    kept, held = {}, {}
    for index, target in clip.targets.items():
        tiles = rng.random((rows[-1] + 1, columns[-1] + 1, 1)) < _HELD_OUT_SHARE
        chosen = tiles[rows][:, columns]
        kept[index], held[index] = target * ~chosen, target * chosen
    return dataclasses.replace(clip, targets=kept), dataclasses.replace(clip, targets=held)
