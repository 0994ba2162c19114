"""The patch sampler. Each batch is a function of the seed and the step alone.

So a resumed run needs no stored random state, and any number of workers agree on the batch.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from blr_keras.training.recipe import Augmentation
from blr_keras.training.sampling import augmentation
from blr_keras.training.sampling.arrays import Array
from blr_keras.training.sampling.augmentation import Patch
from blr_keras.training.sampling.locations import Locations
from blr_keras.training.sampling.warping import Warp

_PASTE_CHANCE, _PASTE_SHIFT = 0.8, 0.3


@dataclasses.dataclass(frozen=True)
class PreparedCase:
    """A case in the form that patches are drawn from.

    Attributes:
        image: Standardised, with the grid's axes.
        soft_labels: On the same volume, but perhaps at a finer resolution.
        locations: Where to sample.
        spacing: The size of the image's voxels.
        has_outlines: Whether the labels are whole masks, from which objects can be cut to paste.
        guess_scale: If it is not 0, a patch has further channels, with a simulated guess of its
            labels as from a working size that is this many times coarser.
        pseudo_labelled: The same image with pseudo-labels, if it has any.
        pseudo_label_chance: How likely a patch is to come from that.
    """

    image: Array
    soft_labels: Array
    locations: Locations
    spacing: Sequence[float] = (1, 1, 1)
    has_outlines: bool = False
    guess_scale: float = 0.0
    pseudo_labelled: "PreparedCase | None" = None
    pseudo_label_chance: float = 0.0

    @property
    def channels(self) -> int:
        """Those of a patch."""
        return self.image.shape[-1] + (self.soft_labels.shape[-1] if self.guess_scale else 0)


@dataclasses.dataclass(frozen=True)
class PatchSampler:
    """Draws batches of images and soft labels, `(batch, slices, height, width, channels)`.

    Attributes:
        patch_size: The size of a patch, before it is rounded up to the `total_stride`.
        mixes_cases: Whether each patch comes from the next case of a shuffled order. Otherwise the
            cases take the steps in turn, and a patch is no larger than its case.
        part: If a patch is split among devices, the slices of it to draw.
    """

    cases: Sequence[PreparedCase]
    patch_size: Sequence[int]
    batch_size: int
    total_stride: Sequence[int]
    limits: Augmentation
    seed: int
    mixes_cases: bool = False
    part: range | None = None

    @property
    def shapes(self) -> list[list[int | None]]:
        """Those of a batch's images and soft labels, with None where a size varies."""
        by_axis = zip(*map(self._pad_size, self.cases), strict=True)
        sizes = [self.batch_size, *(s[0] if len(set(s)) == 1 else None for s in by_axis)]
        first = self.cases[0]
        return [[*sizes, first.channels], [*sizes, first.soft_labels.shape[-1]]]

    def count_slices(self, step: int) -> int:
        """Returns those of a step's whole patches."""
        return self._pad_size(self._pick_case(step, 0))[0]

    def draw_batch(self, step: int) -> Patch:
        """Returns the images and the soft labels of a step."""
        patches = [
            self._draw_patch(self._pick_case(step, i), np.random.default_rng([self.seed, step, i]))
            for i in range(self.batch_size)
        ]
        # A single patch may be a whole clip, which is not worth a copy.
        images, soft_labels = (
            each[0][None] if len(each) == 1 else np.stack(each)
            for each in zip(*patches, strict=True)
        )
        return images, soft_labels

    def _pick_case(self, step: int, place_in_batch: int) -> PreparedCase:
        if not self.mixes_cases:
            return self.cases[step % len(self.cases)]
        epoch, place = divmod(step * self.batch_size + place_in_batch, len(self.cases))
        order = np.random.default_rng([self.seed, epoch, 0, 1]).permutation(len(self.cases))
        return self.cases[order[place]]

    def _draw_patch(self, case: PreparedCase, rng: np.random.Generator) -> Patch:
        base = case
        if case.pseudo_labelled and rng.random() < case.pseudo_label_chance:
            base = case.pseudo_labelled  # What is pasted on it still has the user's own outlines.
        patch = self._draw_warped(base, self.limits, rng)
        for _ in range(self.limits.pastes if case.has_outlines else 0):
            if rng.random() > _PASTE_CHANCE or augmentation.is_crowded(patch):
                continue
            shifted_far = dataclasses.replace(self.limits, shift=_PASTE_SHIFT)
            objects = self._draw_warped(case, shifted_far, rng)
            if not augmentation.is_crowded(objects):
                patch = augmentation.paste(objects, onto=patch)
        if not case.guess_scale:
            return patch
        image, soft_labels = patch
        guess = np.stack(
            [augmentation.simulate_guess(x, case.guess_scale, rng) for x in soft_labels]
        )
        return np.concatenate([image, 2 * guess - 1], axis=-1), soft_labels

    def _draw_warped(
        self, case: PreparedCase, limits: Augmentation, rng: np.random.Generator
    ) -> Patch:
        size = self._fit_size(case)
        corner = case.locations.draw_corner(size, self.total_stride, rng)
        matrix = augmentation.draw_matrix(limits, case.spacing, rng)
        corner = corner + augmentation.draw_shift(limits, size, self.total_stride, rng)
        centre = (np.array(size) - 1) / 2
        offset = corner + centre - matrix @ centre
        warp = Warp(self._pad_size(case), matrix, offset, keeps_slices=not limits.in_3d)
        warp = warp.take(self.part) if self.part else warp
        image = warp.read(case.image, extends=True)
        augmentation.change_intensity(image, limits, rng, self.part.start if self.part else 0)
        finer = np.divide(case.soft_labels.shape[:3], case.image.shape[:3])
        # A real guess is mirrored at a slice's edges, as the image is.
        return image, warp.rescale(finer).read(case.soft_labels, extends=bool(case.guess_scale))

    def _fit_size(self, case: PreparedCase) -> tuple[int, ...]:
        if self.mixes_cases:
            return tuple(self.patch_size)
        return tuple(map(min, self.patch_size, case.image.shape[:3]))

    def _pad_size(self, case: PreparedCase) -> tuple[int, ...]:
        pairs = zip(self._fit_size(case), self.total_stride, strict=True)
        return tuple(size + -size % stride for size, stride in pairs)
