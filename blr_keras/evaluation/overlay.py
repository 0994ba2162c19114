"""Draws masks over their pictures, as a video or as cut-outs."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import Any

import numpy as np
from PIL import Image

from blr_keras.data.formats.source import Source
from blr_keras.data.labels.label_map import LabelMap
from blr_keras.data.writers import checked_frames, checked_target
from blr_keras.errors import optional_import
from blr_keras.files import PathLike, atomic
from blr_keras.imaging import thread_pool

_OPACITY = 0.45
# A cut-out's alpha is the probability within this fraction of the diagonal from an edge.
_SOFT_FRACTION, _LEAST_SOFT_PIXELS = 0.004, 2
_LONGEST_VIDEO_SIDE = 16384  # The most that the H.264 encoder takes.
_BT709, _LIMITED_RANGE = 1, 1  # As FFmpeg numbers them.
_TICK = Fraction(1, 120_000)  # Of a second. The frames of all usual rates last whole ticks.


def display_range(values: np.ndarray) -> tuple[float, float]:
    """Returns the values to show as black and as white, ignoring a few outliers."""
    low, high = np.percentile(values.astype(np.float64), (0.5, 99.5))
    return (low, high) if high > low else (float(values.min()), float(values.max()))


def to_rgb(picture: np.ndarray, low: float, high: float) -> np.ndarray:
    """Returns (H, W, C) values as 8-bit RGB: three channels as colour, others as their mean."""
    if picture.shape[2] == 3 and picture.dtype == np.uint8 and (low, high) == (0, 255):
        return picture
    if picture.shape[2] != 3:
        picture = picture.mean(axis=2, keepdims=True).repeat(3, axis=2)
    scaled = (picture.astype(np.float32) - np.float32(low)) * np.float32(255 / (high - low or 1))
    return scaled.clip(0, 255).astype(np.uint8)


def tint(rgb: np.ndarray, classes: np.ndarray, tints: np.ndarray) -> np.ndarray:
    """Returns 8-bit RGB with each class but the first, the background, in its tint."""
    inside, tinted = classes > 0, rgb.copy()
    tinted[inside] = (1 - _OPACITY) * rgb[inside] + _OPACITY * tints.take(classes[inside], axis=0)
    return tinted


def write_overlay(
    path: PathLike, frames: Iterable[np.ndarray], source: Source, label_map: LabelMap
) -> None:
    """Writes an H.264 mp4 of the source, with each object tinted in its colour.

    Args:
        path: The file to write.
        frames: An (H, W) array of class indices for each frame of the source.
        source: The pictures. The video gets their times and the shape of their pixels.
        label_map: The colours of the classes.
    """
    av = optional_import("av", "Writing an overlay video")
    rate = Fraction(1 / (source.geometry.time_step or 1 / 24)).limit_denominator(1001)
    stride = math.ceil(max(source.shape[1:3]) / _LONGEST_VIDEO_SIDE)
    height, width = (math.ceil(size / stride) for size in source.shape[1:3])
    padding = ((0, height % 2), (0, width % 2), (0, 0))  # Players need 4:2:0, so even sizes.
    tints = label_map.tints

    def draw(pair: tuple[np.ndarray, np.ndarray]) -> Any:
        picture, classes = (each[::stride, ::stride] for each in pair)
        rgb = np.pad(tint(picture, label_map.to_tint_indices(classes), tints), padding, mode="edge")
        frame = av.VideoFrame.from_ndarray(rgb, format="rgb24")
        return frame.reformat(format="yuv420p", dst_colorspace="ITU709", dst_color_range="MPEG")

    with (
        atomic(checked_target(path, source)) as partial,
        av.open(str(partial.absolute()), "w", "mp4", options={"movflags": "+faststart"}) as video,
    ):
        stream = video.add_stream("h264", rate, options={"crf": "20", "preset": "veryfast"})
        stream.height, stream.width = height + height % 2, width + width % 2
        stream.pix_fmt = "yuv420p"
        codec = stream.codec_context
        codec.sample_aspect_ratio = source.geometry.pixel_aspect.limit_denominator(1000)
        # Without tags, players guess the colour matrix from the picture's size.
        codec.colorspace = codec.color_primaries = codec.color_trc = _BT709
        codec.color_range = _LIMITED_RANGE
        pairs = zip(_as_rgb(source, display_range), checked_frames(frames, source), strict=True)
        codec.time_base, times = _TICK, source.frame_times()
        for index, frame in enumerate(thread_pool.map_ahead(draw, pairs)):
            frame.pts, frame.time_base = round((times[index] - times[0]) / _TICK), _TICK
            video.mux(stream.encode(frame))
        video.mux(stream.encode())


def write_cutouts(
    path: PathLike,
    frames: Iterable[np.ndarray],
    source: Source,
    probabilities: Iterable[np.ndarray] | None = None,
    only: int | None = None,
    is_instances: bool = False,
) -> None:
    """Writes a folder of RGBA PNGs, one a frame, in which the background is clear.

    Args:
        path: The folder to write.
        frames: An (H, W) array of class indices for each frame of the source.
        source: The pictures.
        probabilities: Each frame's (H, W, K) class probabilities, which make the edges soft.
        only: The index of the one class to cut out. None takes all but the background.
        is_instances: Whether the frames, and `only`, hold the numbers of objects of one class.
    """
    soft = itertools.repeat(None, source.shape[0]) if probabilities is None else probabilities
    with atomic(checked_target(path, source)) as partial:
        partial.mkdir()
        pictures = _as_rgb(source, lambda values: (float(values.min()), float(values.max())))
        parts = source.frame_names, pictures, checked_frames(frames, source), soft
        for name, picture, classes, chances in zip(*parts, strict=True):
            inside = classes > 0 if only is None else classes == only
            alpha = inside.astype(np.float32)
            if chances is not None and is_instances:  # A neighbour is just as surely an object.
                alpha = _soften(inside, chances[..., 1] * (inside | (classes == 0)))
            elif chances is not None:
                alpha = _soften(inside, 1 - chances[..., 0] if only is None else chances[..., only])
            alpha = np.rint(255 * alpha).astype(np.uint8)[..., None]
            cutout = Image.fromarray(np.concatenate([picture * (alpha > 0), alpha], axis=2))
            cutout.save(partial / f"{name}.png", compress_level=3)


def _soften(inside: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """Returns an alpha that is the probability at a mask's edge, and the mask away from it.

    The probability alone would leave a haze on the background, make an uncertain object
    see-through, and bring back what the clean-up removed.
    """
    import cv2

    reach = max(_LEAST_SOFT_PIXELS, _SOFT_FRACTION * math.hypot(*inside.shape))
    to_edge = sum(
        cv2.distanceTransform(side.astype(np.uint8), cv2.DIST_L2, 3).clip(max=2 * reach)
        for side in (inside, ~inside)
    )
    softness = np.clip(2 - to_edge / reach, 0, 1)
    return inside + softness * (probability.clip(0, 1) - inside)


def _as_rgb(
    source: Source, find_range: Callable[[np.ndarray], tuple[float, float]]
) -> Iterator[np.ndarray]:
    """Yields the frames in 8 bits, all scaled alike to hold the range of each frame's values."""
    low, high = 0.0, 255.0
    if source.is_video and source.shape[3] == 3:  # The decoder fills the whole range.
        high = 256**source.dtype.itemsize - 1
    elif source.dtype != np.uint8:
        ranges = np.array([find_range(picture) for picture in source.frames()])
        low, high = ranges.min(), ranges.max()
        if source.geometry.is_photograph and source.dtype.kind == "u":  # Colours need a true black.
            low, high = 0, 2 ** max(8, int(high).bit_length()) - 1
    return (to_rgb(picture, low, high) for picture in source.frames())
