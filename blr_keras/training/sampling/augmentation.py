"""The random changes that a patch undergoes, within the limits of an `Augmentation`."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from blr_keras.imaging import planes
from blr_keras.training.recipe import Augmentation

Patch = tuple[np.ndarray, np.ndarray]  # An image and its soft labels.

# Rotating and zooming blur. A network that sees only blurred patches misreads the sharp input.
_UNWARPED_CHANCE = 0.3
_THICK = 3  # A rotation out of slices this much thicker than their pixels would only smear them.
_CROWDED = 0.3  # No more is pasted once objects cover this fraction of a patch.
# How a simulated guess differs from the labels, in pixels of the working size.
_BEND, _BLUR = 1.2, (0.15, 1.1)
_KNOTS = 3, 8  # Along a side of a patch. Between them, the bend is smooth.


def draw_matrix(
    limits: Augmentation, spacing: Sequence[float], rng: np.random.Generator
) -> np.ndarray:
    """Returns a random 3x3 map from a patch's voxels to those of a case with that `spacing`."""
    if limits.in_3d:
        matrix = _draw_in_space(limits, np.array(spacing), rng)
    else:
        matrix = np.eye(3)
        matrix[1:, 1:] = _draw_in_plane(limits, rng)
    if rng.random() < _UNWARPED_CHANCE:
        matrix = np.eye(3)
    if limits.mirror and rng.random() < 0.5:
        matrix[:, 2] *= -1
    return matrix


def draw_shift(
    limits: Augmentation,
    patch_size: Sequence[int],
    total_stride: Sequence[int],
    rng: np.random.Generator,
) -> np.ndarray:
    """Returns a random shift by whole voxels, so that an unwarped patch stays sharp.

    Args:
        limits: Unless they are `in_3d`, the first axis is not shifted.
        patch_size: The shift is in proportion to it.
        total_stride: Within slices, a patch also takes every offset within this.
        rng: The source of randomness.
    """
    reach = limits.shift * (np.array(patch_size) - 1)
    if limits.in_3d:
        return np.round(rng.uniform(-1, 1, 3) * reach)
    strides = np.array(total_stride[:0:-1])  # Columns first.
    columns, rows = rng.integers(strides) - strides // 2
    shift = np.round(rng.uniform(-1, 1, 2) * reach[:0:-1])
    return np.array([0, rows + shift[1], columns + shift[0]])


def change_intensity(
    image: np.ndarray, limits: Augmentation, rng: np.random.Generator, first_slice: int = 0
) -> None:
    """Applies a random gain, offset and noise to a standardised image, in place.

    A part of a patch, from its `first_slice` on, gets the very noise that it has in the whole.
    """
    together = limits.intensity * rng.uniform(-1, 1, (2, 1))
    gain, offset = together + limits.channel_intensity * rng.uniform(-1, 1, (2, image.shape[-1]))
    image *= np.exp(gain).astype(np.float32)
    image += (2 * offset).astype(np.float32)
    if limits.noise and rng.random() < 0.5:
        deviation = np.float32(rng.uniform(0, limits.noise))
        for index in range(-first_slice, len(image)):
            noise = rng.standard_normal(image.shape[1:], np.float32)
            if index >= 0:
                image[index] += deviation * noise


def is_crowded(patch: Patch) -> bool:
    """Whether a patch has too much of the objects to paste, or to be pasted on."""
    return bool(_sum_objects(patch[1]).mean() > _CROWDED)


def paste(objects: Patch, onto: Patch) -> Patch:
    """Lays one patch's objects over another, so that they are seen against new backgrounds."""
    (image, soft_labels), (under_image, under_labels) = objects, onto
    cover = _sum_objects(soft_labels)
    soft_labels[..., 0] = 0
    return cover * image + (1 - cover) * under_image, soft_labels + (1 - cover) * under_labels


def simulate_guess(soft_labels: np.ndarray, scale: float, rng: np.random.Generator) -> np.ndarray:
    """Bends and blurs one slice's labels, as the earlier stages would get them wrong.

    The coarse network has seen the labelled slices, so its own guess there is too good for the
    boundary network to learn from.

    Args:
        soft_labels: `(height, width, classes)`.
        scale: How many of their pixels one of the working size is wide.
        rng: The source of randomness.
    """
    knots = rng.normal(size=(*[rng.integers(*_KNOTS)] * 2, 2))
    bend = planes.resize(knots, soft_labels.shape[:2]) * scale * rng.uniform(0, _BEND)
    guess = planes.blur(planes.warp(soft_labels, bend), scale * rng.uniform(*_BLUR))
    guess[..., 0] += 1 - guess.sum(axis=-1)  # What is unlabelled passes for background.
    return guess


def _draw_in_plane(limits: Augmentation, rng: np.random.Generator) -> np.ndarray:
    """Returns a rotation, zoom and shear of rows and columns."""
    angle = np.radians(rng.uniform(-1, 1) * limits.degrees)
    matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix *= limits.zoom ** rng.uniform(-1, 1)
    if limits.shear:
        matrix = matrix @ (np.eye(2) + limits.shear * rng.uniform(-1, 1, (2, 2)))
    return matrix[::-1, ::-1]  # It was drawn for columns and rows.


def _draw_in_space(
    limits: Augmentation, spacing: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Returns a rotation that is rigid in physical space, and a zoom."""
    is_thin = spacing < _THICK * spacing.min()
    rotates = np.roll(is_thin, 1) & np.roll(is_thin, 2)  # A rotation mixes the other two axes.
    angles = rotates * rng.uniform(-1, 1, 3) * limits.degrees
    zooms = limits.zoom ** (is_thin * (rng.uniform(-1, 1) + rng.uniform(-0.5, 0.5, 3)))
    matrix = Rotation.from_rotvec(angles, degrees=True).as_matrix() * zooms
    return matrix * spacing / spacing[:, None]


def _sum_objects(soft_labels: np.ndarray) -> np.ndarray:
    """Returns the fraction of each voxel that is labelled, and is not background."""
    return soft_labels[..., 1:].sum(axis=-1, keepdims=True)
