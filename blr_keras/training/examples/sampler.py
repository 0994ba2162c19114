"""Random training examples. Each is a function of the seed and the step alone.

So a resumed run needs no stored random state, and any number of workers agree on the batch.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from blr_keras.imaging import planes
from blr_keras.models.preparation import round_up
from blr_keras.training.examples.batches import Batch, Shapes
from blr_keras.training.examples.clips import Clip
from blr_keras.training.recipe import Augmentation

# Turning and zooming blur. A network that sees only blurred examples misreads the sharp input.
_SHARP_SHARE = 0.3
_PASTE_CHANCE, _PASTE_SHIFT = 0.8, 0.3
_CROWDED = 0.3  # No more is pasted once objects cover this share of an example.


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Draws `(volumes, targets)`: up to `depth` slices of up to `crop` pixels, around labels."""

    clips: Sequence[Clip]
    depth: int
    batch_size: int
    total_stride: tuple[int, ...]
    augmentation: Augmentation
    seed: int
    crop: Sequence[int] | None = None

    @property
    def shapes(self) -> Shapes:
        clip = self.clips[0]
        shapes = zip(*map(self.shape, self.clips), strict=True)
        sizes = [self.batch_size, *(s[0] if len(set(s)) == 1 else None for s in shapes)]
        channels = clip.volume.shape[-1], next(iter(clip.targets.values())).shape[-1]
        return [[*sizes, count] for count in channels]

    def batch(self, step: int) -> Batch:
        clip = self.clips[step % len(self.clips)]
        rngs = [np.random.default_rng([self.seed, step, i]) for i in range(self.batch_size)]
        volumes, targets = zip(*(self._example(clip, rng) for rng in rngs), strict=True)
        return _stacked(volumes), _stacked(targets)

    def shape(self, clip: Clip) -> tuple[int, ...]:
        return tuple(map(round_up, self._extent(clip), self.total_stride))

    def _extent(self, clip: Clip) -> tuple[int, ...]:
        sizes = clip.volume.shape[:-1]
        return tuple(map(min, sizes, (self.depth, *(self.crop or sizes[1:]))))

    def _example(self, clip: Clip, rng: np.random.Generator) -> Batch:
        """Pasting shows the objects against backgrounds that no labelled slice has them on."""
        volume, targets = self._warped(clip, rng, self.augmentation.shift)
        for _ in range(self.augmentation.pastes if clip.has_outlines else 0):
            if rng.random() > _PASTE_CHANCE or _objects(targets).mean() > _CROWDED:
                continue
            other, shares = self._warped(clip, rng, _PASTE_SHIFT)
            if _objects(shares).mean() <= _CROWDED:
                cover = _objects(shares)
                shares[..., 0] = 0
                volume = cover * other + (1 - cover) * volume
                targets = shares + (1 - cover) * targets
        return volume, targets

    def _warped(self, clip: Clip, rng: np.random.Generator, reach: float) -> Batch:
        depth, *plane = self.shape(clip)
        anchor = _labelled_slice(clip, rng)
        slices = self._window(len(clip.volume), anchor, depth, rng)
        size = self._extent(clip)[1:]
        transform = self._transform(_corner(clip, anchor, size, rng), size, reach, rng)
        strength, channels = self.augmentation.intensity, clip.volume.shape[-1]
        gain, offset = strength * (
            rng.uniform(-1, 1, (2, 1)) + rng.uniform(-0.5, 0.5, (2, channels))
        )
        gain, offset = np.exp(gain).astype(np.float32), (2 * offset).astype(np.float32)
        volume = np.empty((depth, *plane, channels), np.float32)
        targets = np.zeros((depth, *plane, clip.targets[anchor].shape[-1]), np.float32)
        for place, index in enumerate(slices):
            image = clip.shown(min(max(index, 0), len(clip.volume) - 1))
            volume[place] = planes.affine(image, transform, plane, reflects=True) * gain + offset
            if index in clip.targets:
                targets[place] = planes.affine(clip.targets[index], transform, plane)
        return volume, targets

    def _window(self, length: int, anchor: int, depth: int, rng: np.random.Generator) -> np.ndarray:
        """The slices of one example. A shift keeps labels from one place in the coarsest voxel."""
        start = np.clip(anchor - rng.integers(depth), 0, max(0, length - depth))
        start += rng.integers(self.total_stride[0]) - self.total_stride[0] // 2
        return np.clip(start, anchor - depth + 1, anchor) + np.arange(depth)

    def _transform(
        self, corner: np.ndarray, size: Sequence[int], reach: float, rng: np.random.Generator
    ) -> np.ndarray:
        """The affine map from an example's (x, y, 1) to the clip's (x, y)."""
        limits = self.augmentation
        angle = np.radians(rng.uniform(-1, 1) * limits.degrees)
        matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        matrix *= limits.zoom ** rng.uniform(-1, 1)
        if limits.shear:
            matrix = matrix @ (np.eye(2) + limits.shear * rng.uniform(-1, 1, (2, 2)))
        if rng.random() < _SHARP_SHARE:
            matrix = np.eye(2)
        if limits.mirror and rng.random() < 0.5:
            matrix[:, 0] *= -1
        centre = (np.array(size[::-1]) - 1) / 2
        total_stride = np.array(self.total_stride[:0:-1])
        shift = rng.integers(total_stride) - total_stride // 2
        shift = shift + np.round(rng.uniform(-2, 2, 2) * reach * centre)
        offset = corner[::-1] + centre + shift - matrix @ centre
        return np.column_stack([matrix, offset])


def _stacked(examples: Sequence[np.ndarray]) -> np.ndarray:
    return examples[0][None] if len(examples) == 1 else np.stack(examples)  # One may be a clip.


def _objects(targets: np.ndarray) -> np.ndarray:
    """The share of each pixel that is labelled, and is not background."""
    return targets[..., 1:].sum(axis=-1, keepdims=True)


def _labelled_slice(clip: Clip, rng: np.random.Generator) -> int:
    # The root keeps a scribble in play beside a full slice, and a stray line from crowding it.
    weights = np.sqrt(clip.labelled_areas + 1e-6)
    return rng.choice(list(clip.targets), p=weights / weights.sum())


def _corner(clip: Clip, index: int, size: Sequence[int], rng: np.random.Generator) -> np.ndarray:
    """Where a crop starts that holds a labelled pixel. Each class present is as likely."""
    target = clip.targets[index]
    room = np.subtract(target.shape[:2], size)
    if not room.any() or not clip.present[index].size:
        return np.zeros(2, int)
    covered = target[..., rng.choice(clip.present[index])] != 0
    pixel = np.unravel_index(rng.choice(np.flatnonzero(covered)), covered.shape)
    return np.clip(pixel - np.round(rng.uniform(0.2, 0.8, 2) * size), 0, room)
