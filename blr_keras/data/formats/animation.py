"""Animated WebP and PNG, through Pillow."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageSequence

from blr_keras.data.formats.image_file import frame_count
from blr_keras.data.formats.source import ReadOptions, Source
from blr_keras.data.geometry import Geometry


class AnimationSource(Source):
    """Yields each frame once, as a browser composes it."""

    extensions = (".webp", ".png", ".apng")
    format_name = "animation"
    is_sequence = True

    @classmethod
    def recognises(cls, path: Path) -> bool:
        if not super().recognises(path):
            return False
        return path.suffix.lower() == ".apng" or is_animated(path)

    def __init__(self, path: Path, options: ReadOptions) -> None:
        with Image.open(path) as image:
            # A PNG may start with a still picture for viewers that cannot play it.
            self._first = int(image.info.get("default_image", False))
            count = frame_count(image) - self._first
            is_deep = image.mode.startswith("I;16")
            self._mode = image.mode if is_deep else "L" if image.mode in ("1", "L", "LA") else "RGB"
            self.is_lossy = image.format == "WEBP"
            image.load()
            step = image.info.get("duration", 0) / 1000 or None
            shape = (count, image.height, image.width, 3 if self._mode == "RGB" else 1)
        geometry = Geometry(("frame", "y", "x"), is_photograph=True, time_step=step)
        super().__init__(path, shape, np.uint16 if is_deep else np.uint8, geometry)

    def frame_times(self) -> Sequence[float]:
        durations = []
        with Image.open(self.path) as image:
            for frame in itertools.islice(ImageSequence.Iterator(image), self._first, None):
                frame.load()  # WebP tells a frame's duration only then.
                durations.append(frame.info.get("duration", 0) / 1000 or 1 / 24)
        return [0.0, *itertools.accumulate(durations[:-1])]

    def _decode(self, start: int) -> Iterator[np.ndarray]:
        with Image.open(self.path) as image:
            for frame in itertools.islice(ImageSequence.Iterator(image), self._first + start, None):
                yield np.asarray(frame.convert(self._mode))


def is_animated(path: Path) -> bool:
    """Whether a picture file has several frames."""
    try:
        with Image.open(path) as image:
            return frame_count(image) > 1
    except (OSError, EOFError):  # Whoever reads it as a picture will say what is wrong.
        return False
