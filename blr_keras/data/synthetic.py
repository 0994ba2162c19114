"""A synthetic clip that colour alone cannot segment."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from blr_keras.files import atomic

LABELLED_FRAMES = (2, 11, 21)
_SHAPE = (24, 64, 96)
_DARK, _LIGHT = np.array([40, 70, 45]), np.array([205, 190, 120])


def draw() -> tuple[np.ndarray, np.ndarray]:
    """Returns RGB frames and masks of a speckled blob that crosses blotched ground.

    Both are half dark and half light, in the same two colours: only the grain tells them apart.
    """
    rng = np.random.default_rng(0)
    count, height, width = _SHAPE
    ground, speckles = (
        ndimage.gaussian_filter(rng.normal(size=(3 * height, 3 * width)), sigma) > 0
        for sigma in (3.0, 0.7)
    )
    rows, columns = np.mgrid[:height, :width]
    frames, masks = [], []
    for frame in range(count):
        phase = frame / (count - 1)
        y = rows - round(height * (0.5 + 0.18 * np.sin(7 * phase)))
        x = columns - round(width * (0.22 + 0.56 * phase))
        mask = np.hypot(y, x) < 17 + 3 * np.sin(3 * np.arctan2(y, x) + 9 * phase)
        light = np.where(mask, speckles[y + height, x + width], ground[rows, columns + 2 * frame])
        colours = np.where(light[..., None], _LIGHT, _DARK) + rng.normal(0, 8, (height, width, 3))
        frames.append(colours.clip(0, 255).astype(np.uint8))
        masks.append(mask)
    return np.stack(frames), np.stack(masks)


def write(folder: Path) -> None:
    """Writes the folders `frames`, `labels` (a few masks) and `truth` (all of them)."""
    frames, masks = draw()
    labels = {index: masks[index] for index in LABELLED_FRAMES}
    parts = {"frames": enumerate(frames), "labels": labels.items(), "truth": enumerate(masks)}
    with atomic(folder) as partial:
        for name, pictures in parts.items():
            (partial / name).mkdir(parents=True)
            for index, picture in pictures:
                Image.fromarray(picture).save(partial / name / f"{index:05d}.png")
