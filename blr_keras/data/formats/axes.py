"""Maps an array's stored axes to frames, rows, columns and channels, and back."""

import dataclasses
import math
from pathlib import Path

import numpy as np

from blr_keras.data.formats.source import ReadOptions, format_shape
from blr_keras.data.geometry import Geometry
from blr_keras.errors import InputError

FEW_CHANNELS = 4
_LONG = 16  # An axis longer than this is more likely space than channels.
_UNNAMED = {2: "yx", 3: "zyx", 4: "zyxc"}


@dataclasses.dataclass(frozen=True)
class Layout:
    """The axes of a stored array.

    Attributes:
        stored: Shape of the stored array.
        axes: A letter for each axis: "y", "x", "c" for channels, and any other for frames.
        is_named: Whether the file or the user named the axes.
    """

    stored: tuple[int, ...]
    axes: str
    is_named: bool = True

    @classmethod
    def checked(cls, stored: tuple[int, ...], axes: str, path: Path) -> "Layout":
        """Refuses axes that are not those of one series of pictures, or of one for each time."""
        deep = [
            axis for size, axis in zip(stored, axes, strict=True) if axis not in "yxc" and size > 1
        ]
        is_stack = len(deep) == 2 and deep.count("t") == 1
        if (len(deep) > 1 and not is_stack) or not axes.count("y") == axes.count("x") == 1:
            raise InputError(
                f"{path} has the axes {axes.upper()} ({format_shape(stored)}). Save one series of "
                "2D slices, or one for each time; or if those are not its axes, name them with "
                "--axes."
            )
        return cls(tuple(stored), axes)

    @property
    def time_axis(self) -> int | None:
        """The stored axis of time, if there is a whole volume for each of several times."""
        long = [i for i, axis in enumerate(self.axes) if axis not in "yxc" and self.stored[i] > 1]
        return next((i for i in long if self.axes[i] == "t"), None) if len(long) > 1 else None

    @property
    def times(self) -> int:
        """How many volumes the array holds."""
        return 1 if self.time_axis is None else self.stored[self.time_axis]

    @property
    def depth_axis(self) -> int | None:
        """The stored axis along which frames run. A single picture may have none."""
        deep = [i for i, axis in enumerate(self.axes) if axis not in "yxc" and i != self.time_axis]
        return max(reversed(deep), key=lambda index: self.stored[index], default=None)

    @property
    def spatial(self) -> tuple[int | None, int, int]:
        """The stored axes of frames, rows and columns."""
        return self.depth_axis, self.axes.index("y"), self.axes.index("x")

    @property
    def shape(self) -> tuple[int, ...]:
        """Frames, height, width and channels."""
        sizes = [1 if axis is None else self.stored[axis] for axis in self.spatial]
        return (*sizes, math.prod(self.stored) // max(1, self.times * math.prod(sizes)))

    def geometry(self, dtype: np.dtype) -> Geometry:
        """Returns the names of the frames, rows and columns, and whether they are photographs."""
        letter = "z" if self.depth_axis is None else self.axes[self.depth_axis]
        axes = (letter if letter in "tz" else "page", "y", "x")
        is_colour = dtype == np.uint8 and self.shape[3] == 3 and self.axes[-1] == "c"
        if not self.is_named:
            return Geometry(is_photograph=is_colour)
        return Geometry(axes, is_photograph=is_colour and (letter != "z" or self.shape[0] == 1))

    def select(self, start: int, stop: int, time: int | None = None) -> tuple[slice, ...]:
        """Returns the index in the stored array of some frames, in a stack those of one time."""
        index = {self.depth_axis: slice(start, stop)}
        if time is not None and self.time_axis is not None:
            index[self.time_axis] = slice(time, time + 1)
        return tuple(index.get(axis, slice(None)) for axis in range(len(self.axes)))

    def frames(self, block: np.ndarray) -> np.ndarray:
        """Returns some frames of the stored array as (frames, height, width, channels)."""
        spatial = [axis for axis in self.spatial if axis is not None]
        block = np.moveaxis(block, spatial, range(len(spatial)))
        block = block[None] if self.depth_axis is None else block
        return block.reshape(*block.shape[:3], -1)

    def block(self, frames: np.ndarray) -> np.ndarray:
        """Inverts `frames`, for (frames, height, width) and a layout of one channel."""
        spatial = [axis for axis in self.spatial if axis is not None]
        frames = frames[0] if self.depth_axis is None else frames
        padded = frames.reshape(frames.shape + (1,) * (len(self.axes) - frames.ndim))
        return np.moveaxis(padded, range(len(spatial)), spatial)

    def for_masks(self, depth: int) -> "Layout":
        """Returns the layout of `depth` frames of one channel, with the axes in this order."""
        sizes = [1] * len(self.axes)
        for axis in {*self.spatial, self.time_axis} - {None}:
            sizes[axis or 0] = depth if axis == self.depth_axis else self.stored[axis or 0]
        if not self.is_named and self.axes == "zyxc":
            return Layout(tuple(sizes[:3]), "zyx", is_named=False)
        return dataclasses.replace(self, stored=tuple(sizes))


def given_layout(stored: tuple[int, ...], options: ReadOptions, path: Path) -> Layout | None:
    """Returns the layout that --axes asks for, if it applies to this file."""
    if options.axes is None:
        return None
    choices = [options.axes, options.axes.replace("c", "")] if options.labelled else [options.axes]
    for axes in choices:
        if len(axes) == len(stored):
            return Layout.checked(stored, axes, path)
    if options.labelled:
        return None
    raise InputError(
        f"--axes={options.axes} names {len(options.axes)} axes, but {path} has {len(stored)} "
        f"({format_shape(stored)}). Give a letter for each."
    )


def array_layout(
    stored: tuple[int, ...], declared: str | None, options: ReadOptions, path: Path
) -> Layout:
    """Returns the layout that --axes names, or else the file, or else the usual one.

    Args:
        stored: The array's shape.
        declared: The array's axes as letters, if the file names them.
        options: Any --axes, or the size of the image that this array labels.
        path: The file, for messages.
    """
    if given := given_layout(stored, options, path):
        return given
    if declared and len(declared) == len(stored):
        return Layout.checked(stored, declared, path)
    long = [axis for axis, size in enumerate(stored) if size > 1]
    if len(stored) > 4 and len(long) in (2, 3):  # Such as ilastik's, with one time and one channel.
        letters = dict(zip(long, _UNNAMED[len(long)], strict=True))
        return Layout(stored, "".join(letters.get(a, "q") for a in range(len(stored))), False)
    if len(stored) not in _UNNAMED:
        raise InputError(
            f"{path} has the shape {stored}, and does not name its axes. It must be (height, "
            "width), (frames, height, width) or (frames, height, width, channels); or name the "
            "axes with --axes, such as --axes=tczyx."
        )
    is_picture = stored[2:] == (1,) and min(stored[:2]) > 1
    is_picture |= len(stored) == 3 and options.labelled == (1, *stored[:2])
    if is_picture and stored != options.labelled:
        return Layout(stored, "yxc", is_named=False)
    if not options.labelled:
        _check_usual_order(stored, path)
    return Layout(stored, _UNNAMED[len(stored)], is_named=False)


def _check_usual_order(stored: tuple[int, ...], path: Path) -> None:
    """Refuses a shape which suggests that unnamed axes are not in the usual order."""
    what = f"{path} ({format_shape(stored)}) does not name its axes"
    if len(stored) == 4 and stored[1] <= FEW_CHANNELS and stored[3] > _LONG:
        raise InputError(f"{what}. If the second is the channels, pass --axes=zcyx; else zyxc.")
    if len(stored) == 4 and stored[0] <= FEW_CHANNELS and stored[3] > _LONG:
        raise InputError(f"{what}. If the first is the channels, pass --axes=czyx; else zyxc.")
    if len(stored) == 3 and stored[2] <= FEW_CHANNELS and min(stored[:2]) > _LONG:
        raise InputError(f"{what}. If it is one picture, pass --axes=yxc; else zyx.")
