"""Turns one stored mask into integers, undoing alpha, floats, grey as RGB and soft edges."""

import dataclasses
import functools
from collections.abc import Iterable

import numpy as np

from blr_keras.data.formats.image_file import Pixels
from blr_keras.data.labels.label_map import BLACK_AND_WHITE, colour_at
from blr_keras.errors import InputError

FAINT = 64  # Below this, noise cannot be told from ids.
_BRIGHT = 128  # Ids count up from 0; shades reach towards white.
_FEW_LEVELS = 16
_MOST_CHANGES = 0.75  # Of the steps from a pixel to the next within objects. In an image, all are.
COLOUR_NOISE = 24  # How far compression moves the channels of a grey apart.


@dataclasses.dataclass(frozen=True)
class Mask:
    """A 2D array of integers, and what they stand for.

    Attributes:
        values: Ids, or with `is_colour` colours as 0xRRGGBB.
        palette: The colours of the ids, unless they are just greys.
        is_binary: Whether it says only "background or object", and has no id for the object.
        repair: What was changed to get whole labels, for a warning.
    """

    values: np.ndarray
    palette: bytes | None = None
    is_colour: bool = False
    is_binary: bool = False
    repair: str | None = None

    @functools.cached_property
    def levels(self) -> list[int]:
        """The distinct values, ascending."""
        return distinct(self.values)

    @property
    def is_shaded(self) -> bool:
        """Whether its values could be those of a picture rather than ids."""
        is_bright = self.values.dtype == np.uint8 and self.levels[-1] >= _BRIGHT
        return not self.palette and (self.is_colour or is_bright or self.levels[-1] == 65535)

    @property
    def is_flat(self) -> bool:
        """Whether it consists of regions of one value, unlike a picture."""
        left, right = self.values[:, :-1], self.values[:, 1:]
        within = (left > 0) & (right > 0)
        return np.count_nonzero(within & (left != right)) <= _MOST_CHANGES * within.sum()

    def colour(self, level: int) -> bytes:
        """Returns the colour in which a viewer shows one of the values."""
        if self.is_colour:
            return level.to_bytes(3, "big")
        if self.palette:
            return colour_at(self.palette, level)
        return bytes([255 if self.is_binary and level else min(max(level, 0), 255)] * 3)


def distinct(values: np.ndarray) -> list[int]:
    """Returns the distinct values. Masks are long runs, so only the runs' starts are sorted."""
    flat = values.ravel()
    return np.unique(np.append(flat[1:][flat[1:] != flat[:-1]], flat[0])).tolist()


def list_values(values: Iterable[object]) -> str:
    """Lists values for a message, leaving out the middle of a long list."""
    words = [str(value) for value in values]
    return ", ".join(words if len(words) <= 10 else [*words[:6], "...", *words[-3:]])


def clean(pixels: Pixels, name: str) -> Mask:
    """Returns the mask that a picture or a slice of a label volume shows."""
    values = _without_alpha(pixels)
    if values.shape[2] > 1 and values.max() == 1 and (values.sum(axis=2) == 1).all():
        return Mask(values.argmax(axis=2).astype(np.int16))  # One-hot.
    is_colour = values.shape[2] == 3 and values.dtype == np.uint8
    if pixels.is_lossy and is_colour and np.ptp(values, axis=2).max() <= COLOUR_NOISE:
        values = values[..., 1:2]
    if values.shape[2] > 1 and (values[..., 1:] != values[..., :1]).any():
        return _colour_mask(values, pixels.is_lossy, name)
    values = values[..., 0]
    if values.dtype == bool or (pixels.palette == BLACK_AND_WHITE and values.max() <= 1):
        return Mask(values.astype(np.uint8), is_binary=True)
    if pixels.palette:
        mask = Mask(values, pixels.palette)
        if any(mask.colour(level) != bytes([level] * 3) for level in mask.levels):
            if _has_blends(mask):
                raise _not_flat(name, [f"#{mask.colour(level).hex()}" for level in mask.levels])
            return mask
    repair = None
    if values.dtype.kind == "f":
        if not np.abs(values).max() < 2**31:
            raise InputError(f"{name} holds NaN, Inf or huge values. Labels must be whole ids.")
        whole = np.rint(values)
        if np.abs(values - whole).max() > 0.25:
            if whole.max() > 1:  # Between the classes 0 and 2 would be a rim of class 1.
                raise InputError(
                    f"{name} holds values far from whole numbers, as interpolated labels do. "
                    "Resample labels by nearest neighbour."
                )
            repair = "holds fractions; those above a half count as the object"
        values = whole.astype(np.int32)
    mask = Mask(values, repair=repair)
    if len(mask.levels) > 2 and (pixels.is_lossy or (mask.is_shaded and _is_soft(values))):
        return _thresholded(mask, name)
    if pixels.is_lossy and mask.levels[-1] >= FAINT and not set(mask.levels) <= {0, 255}:
        return _thresholded(mask, name)
    if mask.levels in ([0, 65535], [65535]):
        return Mask(values, is_binary=True)
    return mask


def _without_alpha(pixels: Pixels) -> np.ndarray:
    values, alpha = pixels.values, pixels.alpha
    if alpha is None or alpha.min() == alpha.max():
        return values
    # A smoothing brush fades its edge out, and paint ends where it is half as opaque.
    visible = values * (alpha > (alpha.max() // 2 if _is_soft(alpha) else 0))[..., None]
    return visible if visible.any() else alpha[..., None]  # Black paint on a clear layer.


def _colour_mask(values: np.ndarray, is_lossy: bool, name: str) -> Mask:
    if values.shape[2] != 3 or values.dtype.kind != "u":
        raise InputError(
            f"{name} has {values.shape[2]} channels of {values.dtype}. "
            "Labels must be one channel of ids, or RGB colours."
        )
    rgb = (values >> 8 if values.max() > 255 else values).astype(np.int32)
    mask = Mask(rgb[..., 0] << 16 | rgb[..., 1] << 8 | rgb[..., 2], is_colour=True)
    if len(mask.levels) > 2 and (is_lossy or _is_soft(rgb[..., 0] + rgb[..., 1] + rgb[..., 2])):
        raise _not_flat(name, [f"#{level:06x}" for level in mask.levels])
    return mask


def _neighbourhood(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the least and the greatest of each pixel and its four neighbours."""
    padded = np.pad(values, 1, mode="edge")
    around = (values, padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:])
    return functools.reduce(np.minimum, around), functools.reduce(np.maximum, around)


def _is_soft(values: np.ndarray) -> bool:
    """Whether the values between the extremes are edge shading, rather than regions or strokes."""
    levels = distinct(values)
    if len(levels) < 4 or levels[-2] < _FEW_LEVELS:
        return False
    low, high = _neighbourhood(values)
    # Thin strokes of a few ids are rough too, but they are not steps from one level to another.
    shading = low < high if len(levels) > _FEW_LEVELS else (low < values) & (values < high)
    between = (levels[0] < values) & (values < levels[-1])
    # Small numbered objects are mostly edge too, but shades do not come in squares of one value.
    corner = values[1:, 1:]
    squares = (corner == values[1:, :-1]) & (corner == values[:-1, 1:]) & between[1:, 1:]
    return bool(shading[between].mean() > 0.5 and squares.sum() < 0.3 * between.sum())


def _has_blends(mask: Mask) -> bool:
    """Whether many of a palette's colours occur only as steps between darker and lighter ones."""
    if len(mask.levels) < 4:
        return False
    colours = np.frombuffer(mask.palette or b"", np.uint8).reshape(-1, 3)
    brightness = colours.sum(axis=1, dtype=np.int16)[mask.values]
    low, high = _neighbourhood(brightness)
    steps = np.bincount(mask.values[(low < brightness) & (brightness < high)], minlength=256)
    blends = np.count_nonzero(steps > 0.6 * np.bincount(mask.values.ravel(), minlength=256))
    return bool(blends >= max(2, len(mask.levels) / 3))


def _thresholded(mask: Mask, name: str) -> Mask:
    """Returns a smoothed or noisy two-class mask as a binary one, and refuses any other."""
    values, peak = mask.values, mask.levels[-1]
    low, high = _neighbourhood(values)
    plateau = (values > 0.2 * peak) & (values < 0.7 * peak) & (high - low < 0.02 * peak)
    is_object = values > peak / 2
    if peak < FAINT or plateau.sum() > 0.02 * is_object.sum():  # A third class, or a photo.
        raise _not_flat(name, mask.levels)
    repair = f"has smoothed edges or JPEG noise; values above {peak // 2} count as the object"
    return Mask(is_object.astype(np.uint8) * 255, is_binary=True, repair=repair)


def _not_flat(name: str, levels: list[int] | list[str]) -> InputError:
    return InputError(
        f"{name} holds {len(levels)} values ({list_values(levels)}), as a photo, a JPEG or a mask "
        "with smoothed edges does. Save masks as PNG, with one flat value or colour a class."
    )
