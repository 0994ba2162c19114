"""Animated WebP and PNG, through Pillow."""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np
from PIL import Image, ImageSequence

from blr_keras.data.formats.image_file import frame_count
from blr_keras.data.formats.source import Source


class AnimationSource(Source):
    """Yields each frame once, as a browser composes it."""

    extensions = (".webp", ".png", ".apng")
    format_name = "animation"
    axes = ("frame", "y", "x")
    is_sequence = True
    is_video = True

    @classmethod
    def recognises(cls, path: Path) -> bool:
        if not super().recognises(path):
            return False
        return path.suffix.lower() == ".apng" or is_animated(path)

    def __init__(self, path: Path) -> None:
        with Image.open(path) as image:
            # A PNG may start with a still picture for viewers that cannot play it.
            self._first = int(image.info.get("default_image", False))
            count = frame_count(image) - self._first
            is_deep = image.mode.startswith("I;16")
            self._mode = image.mode if is_deep else "L" if image.mode in ("1", "L", "LA") else "RGB"
            self.is_lossy = image.format == "WEBP"
            image.load()
            if duration := image.info.get("duration"):
                self.frame_rate = 1000 / Fraction(duration)
            shape = (count, image.height, image.width, 3 if self._mode == "RGB" else 1)
        super().__init__(path, shape, np.uint16 if is_deep else np.uint8)

    def _decode(self) -> Iterator[np.ndarray]:
        with Image.open(self.path) as image:
            for index, frame in enumerate(ImageSequence.Iterator(image)):
                if index >= self._first:
                    yield np.asarray(frame.convert(self._mode))


def is_animated(path: Path) -> bool:
    """Whether a picture file has several frames."""
    try:
        with Image.open(path) as image:
            return frame_count(image) > 1
    except (OSError, EOFError):  # Whoever reads it as a picture will say what is wrong.
        return False
