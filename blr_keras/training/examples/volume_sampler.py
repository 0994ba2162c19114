"""Random 3D examples from a set of volumes on disk. Each is a function of the seed and the step."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from blr_keras.training.examples.batches import Batch, Shapes
from blr_keras.training.recipe import Augmentation

_SHARP_SHARE = 0.3  # As in `Sampler`.
_THICK = 3  # A turn out of slices this much thicker than their pixels would only smear them.
_ANCHORS = 64  # For each class of a volume.
_ANYWHERE_SHARE = 0.3  # Of crops. The others go to the objects, each class as often.


@dataclasses.dataclass(frozen=True)
class StoredVolume:
    """A prepared image and its class indices, as files of which an example reads only its part.

    The classes keep their own resolution, so that shrinking drops no labelled slice.
    """

    folder: Path
    shape: tuple[int, ...]

    @classmethod
    def write(cls, folder: Path, image: np.ndarray, classes: np.ndarray) -> "StoredVolume":
        folder.mkdir()
        rng, anchors = np.random.default_rng(0), []
        for k in np.flatnonzero(np.bincount(classes[classes >= 0])):
            chosen = rng.choice(np.flatnonzero(classes == k), _ANCHORS)
            places = np.transpose(np.unravel_index(chosen, classes.shape))
            anchors.append((places + 0.5) * image.shape[:3] / classes.shape - 0.5)
        for name, array in (("image", image), ("classes", classes), ("anchors", anchors)):
            np.save(folder / name, np.ascontiguousarray(array))
        return cls(folder, image.shape)

    def open(self, name: str) -> np.ndarray:
        return np.load(self.folder / f"{name}.npy", mmap_mode="r")


@dataclasses.dataclass(frozen=True)
class VolumeSampler:
    """Draws `(volumes, targets)` of `extent` voxels. Along a shorter axis, a volume is whole."""

    volumes: Sequence[StoredVolume]
    classes: int
    extent: tuple[int, ...]
    spacing: tuple[float, ...]
    batch_size: int
    augmentation: Augmentation
    seed: int

    @property
    def shapes(self) -> Shapes:
        sizes = [self.batch_size, *self.extent]
        return [[*sizes, self.volumes[0].shape[-1]], [*sizes, self.classes]]

    def batch(self, step: int) -> Batch:
        numbers = range(step * self.batch_size, (step + 1) * self.batch_size)
        images, targets = zip(*map(self._example, numbers), strict=True)
        return np.stack(images), np.stack(targets)

    def _example(self, number: int) -> Batch:
        lap, place = divmod(number, len(self.volumes))
        order = np.random.default_rng([self.seed, lap, 0]).permutation(len(self.volumes))
        volume, rng = self.volumes[order[place]], np.random.default_rng([self.seed, number, 1])
        matrix = self._matrix(rng)
        middle = (np.array(self.extent) - 1) / 2
        corner = np.round(self._centre(volume, rng) - middle)  # Unturned, voxels fall on voxels.
        offset = corner + middle - matrix @ middle

        part, start = self._reached(volume.open("image"), matrix, offset)
        channels = np.moveaxis(part, -1, 0)
        image = np.stack([self._warp(x, matrix, offset - start, "reflect") for x in channels], -1)
        gain, bias = self.augmentation.intensity * rng.uniform(-1, 1, (2, len(channels)))
        image = (image * np.exp(gain) + 2 * bias).astype(np.float32)

        classes = volume.open("classes")
        finer = np.divide(classes.shape, volume.shape[:3])
        matrix, offset = finer[:, None] * matrix, finer * (offset + 0.5) - 0.5
        part, start = self._reached(classes, matrix, offset)
        targets = np.zeros((*self.extent, self.classes), np.float32)
        for k in np.flatnonzero(np.bincount(part[part >= 0])):
            targets[..., k] = self._warp(part == k, matrix, offset - start, "grid-constant")
        return image, targets

    def _matrix(self, rng: np.random.Generator) -> np.ndarray:
        """From an example's voxels to the volume's: a turn and a zoom, in millimetres."""
        limits, spacing = self.augmentation, np.array(self.spacing)
        if rng.random() < _SHARP_SHARE:
            return np.eye(3)
        thin = spacing < _THICK * spacing.min()
        turns = np.roll(thin, 1) & np.roll(thin, 2)  # A turn about one axis mixes the other two.
        angles = turns * rng.uniform(-1, 1, 3) * limits.degrees
        zooms = limits.zoom ** (thin * (rng.uniform(-1, 1) + rng.uniform(-0.5, 0.5, 3)))
        matrix = Rotation.from_rotvec(angles, degrees=True).as_matrix() * zooms
        return matrix * spacing / spacing[:, None]

    def _centre(self, volume: StoredVolume, rng: np.random.Generator) -> np.ndarray:
        """Near a labelled voxel, as far as that keeps the example within the volume."""
        anchors, extent = volume.open("anchors"), np.array(self.extent)
        anywhere = len(anchors) == 1 or rng.random() < _ANYWHERE_SHARE
        anchor = rng.choice(anchors[0 if anywhere else rng.integers(1, len(anchors))])
        middle = (np.array(volume.shape[:3]) - 1) / 2
        room = np.maximum(volume.shape[:3] - extent, 0) / 2
        centre = np.clip(anchor + rng.uniform(-0.3, 0.3, 3) * extent, middle - room, middle + room)
        return centre + rng.uniform(-1, 1, 3) * self.augmentation.shift * extent

    def _reached(
        self, array: np.ndarray, matrix: np.ndarray, offset: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The box of `array` that an example touches, and where it starts."""
        spans, last = matrix * self.extent, np.array(array.shape[:3]) - 1
        low = np.clip(offset + np.minimum(spans, 0).sum(axis=1) - 1, 0, last).astype(int)
        high = np.clip(offset + np.maximum(spans, 0).sum(axis=1) + 1, 0, last).astype(int)
        return np.array(array[tuple(map(slice, low, high + 1))]), low

    def _warp(self, x: np.ndarray, matrix: np.ndarray, offset: np.ndarray, mode: str) -> np.ndarray:
        x = np.asarray(x, np.float32)
        return ndimage.affine_transform(x, matrix, offset, self.extent, order=1, mode=mode)
