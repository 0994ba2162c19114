"""The fine network's examples: tiles at full size around labelled edges, with a guess to mend.

The coarse network has seen the labelled slices, so its own guess there is too good to learn from.
The guess is the label instead, bent and blurred as much as the working size would.
"""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from blr_keras.data import Labels
from blr_keras.imaging import planes
from blr_keras.pipeline.spool import Spool
from blr_keras.training.examples.batches import Batch, Shapes
from blr_keras.training.recipe import Phase

_MOST_SLICES = 64
_SHARP_SHARE = 0.3  # As in `Sampler`.
# In pixels of the working size:
_BEND = 1.2
_BLUR = 0.15, 1.1
_KNOTS = 3, 8  # Along a side of a tile, between which the bend is smooth.
_LEAST_SHRINK = 2.0  # A coarse network errs by a pixel or two, however fine its grid.


@dataclasses.dataclass(frozen=True)
class Outlined:
    """One input's wholly labelled slices, at their own size.

    Attributes:
        edges: For each class on each slice, that slice's number and the places of the class's edge.
        shrink: How many of these pixels one of the working size is wide.
    """

    images: Spool
    masks: list[np.ndarray]
    edges: list[tuple[int, np.ndarray]]
    shrink: float

    @classmethod
    def of(cls, sharp: Iterable[np.ndarray], labels: Labels, shrink: float) -> "Outlined":
        chosen = labels.whole[:: 1 + len(labels.whole) // _MOST_SLICES]
        masks, edges = [labels.slices[index] for index in chosen], []
        for number, mask in enumerate(masks):
            edge = np.zeros(mask.shape, bool)
            edge[1:] |= (mask[1:] != mask[:-1]) & (mask[:-1] >= 0)
            edge[:, 1:] |= (mask[:, 1:] != mask[:, :-1]) & (mask[:, :-1] >= 0)
            for k in np.unique(mask[edge & (mask >= 0)]):
                edges.append((number, np.argwhere(edge & (mask == k))[:, ::-1].astype(np.int32)))
        images = Spool(image for index, image in enumerate(sharp) if index in chosen)
        return cls(images, masks, edges, shrink)

    def sample(self, number: int, places: np.ndarray) -> np.ndarray:
        """An image's values at `places`, from only the rows that they reach."""
        top, bottom = int(places[..., 1].min()), int(places[..., 1].max())
        return planes.sample(self.images.rows(number, top, bottom + 2), places - (0, top))


@dataclasses.dataclass(frozen=True)
class EdgeSampler:
    inputs: Sequence[Outlined]
    classes: int
    phase: Phase
    seed: int

    @property
    def channels(self) -> int:
        return self.inputs[0].images.shape[-1] + self.classes

    @property
    def shapes(self) -> Shapes:
        sizes = [self.phase.batch_size, 1, self.phase.side, self.phase.side]
        return [[*sizes, self.channels], [*sizes, self.classes]]

    def batch(self, step: int) -> Batch:
        outlined = self.inputs[step % len(self.inputs)]
        rngs = [np.random.default_rng([self.seed, step, i]) for i in range(self.phase.batch_size)]
        tiles, targets = zip(*(self._example(outlined, rng) for rng in rngs), strict=True)
        return np.stack(tiles)[:, None], np.stack(targets)[:, None]

    def _example(self, outlined: Outlined, rng: np.random.Generator) -> Batch:
        number, edge = outlined.edges[rng.integers(len(outlined.edges))]
        mask = outlined.masks[number]
        places = self._places(rng) + rng.choice(edge)
        side, shrink = len(places), max(outlined.shrink, _LEAST_SHRINK)
        knots = rng.normal(size=(*[rng.integers(*_KNOTS)] * 2, 2))
        bend = planes.resize(knots, (side, side)) * shrink * rng.uniform(0, _BEND)

        guess = planes.blur(self._shares(mask, places + bend), shrink * rng.uniform(*_BLUR))
        guess[..., 0] += 1 - guess.sum(axis=-1)  # What is unlabelled passes for background.
        tile = outlined.sample(number, _reflected(places, mask.shape))
        gain, offset = self.phase.augmentation.intensity * (
            rng.uniform(-1, 1, (2, 1)) + rng.uniform(-0.5, 0.5, (2, tile.shape[-1]))
        )
        tile = tile * np.exp(gain) + 2 * offset
        shown = np.concatenate([tile, 2 * guess - 1], axis=-1, dtype=np.float32)
        return shown, self._shares(mask, places)

    def _places(self, rng: np.random.Generator) -> np.ndarray:
        """A tile's columns and rows, turned, zoomed and mirrored about some point within it."""
        limits, side = self.phase.augmentation, self.phase.side or 0
        angle = np.radians(rng.uniform(-1, 1) * limits.degrees)
        matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        matrix *= limits.zoom ** rng.uniform(-1, 1)
        if rng.random() < _SHARP_SHARE:
            matrix = np.eye(2)
        if limits.mirror and rng.random() < 0.5:
            matrix[0] *= -1
        centre = rng.integers(side // 5, side * 4 // 5, 2)
        return (planes.own_places((side, side)) - centre) @ matrix

    def _shares(self, mask: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Each class's share at `places`, from only the part of the mask that they reach."""
        places = _reflected(places, mask.shape)
        (left, right), (top, bottom) = ((int(x.min()), int(x.max())) for x in places.T)
        part = mask[top : bottom + 2, left : right + 2, None] == np.arange(self.classes)
        return planes.sample(part, places - (left, top))


def _reflected(places: np.ndarray, plane: Sequence[int]) -> np.ndarray:
    """Places beyond a slice's edges come back, as the fine stage's own tiles do."""
    last = np.maximum(np.array(plane[::-1]) - 1, 1e-6)
    return np.abs(places - 2 * last * np.round(places / (2 * last)))
