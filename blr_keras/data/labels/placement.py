"""A set of masks, as files or as a label volume, matched to the slices of a source."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from absl import logging

from blr_keras.data.formats.image_file import PICTURE_SUFFIXES, Picture, Pixels, list_pictures
from blr_keras.data.formats.registry import existing, open_volume
from blr_keras.data.formats.source import FEWER_FRAMES, Source, format_shape, stack
from blr_keras.data.formats.tiff import TiffSource
from blr_keras.data.labels.cleaning import Mask, clean
from blr_keras.data.labels.coding import Coding
from blr_keras.data.labels.pairing import pair
from blr_keras.data.labels.survey import read_legend
from blr_keras.data.memory import require_memory
from blr_keras.errors import InputError, reading
from blr_keras.files import PathLike

# By slice index: what messages call the mask, and a function that decodes it.
Loaders = Mapping[int, tuple[str, Callable[[], Pixels]]]


@dataclasses.dataclass(frozen=True)
class Placement:
    """Where masks are to go.

    Attributes:
        source: The volume that they label.
        axis: The axis of which they are slices.
        only: If given, masks of other slices are never looked at.
        open_ended: Whether masks may go on past the source's last frame.
    """

    source: Source
    axis: int = 0
    only: Sequence[int] | None = None
    open_ended: bool = False

    def __post_init__(self) -> None:
        if self.axis not in (0, 1, 2):
            raise InputError(f"The axis (--label_axis) must be 0, 1 or 2, not {self.axis}.")

    @property
    def slice_shape(self) -> tuple[int, ...]:
        """The shape that each mask must have."""
        return tuple(n for axis, n in enumerate(self.source.shape[:3]) if axis != self.axis)

    def check_size(self, shape: Sequence[int], name: str) -> None:
        """Refuses a mask of the wrong size."""
        if tuple(shape) != self.slice_shape:
            raise InputError(
                f"{name} is {format_shape(shape)}, but the slices along axis {self.axis} of "
                f"{self.source.path} are {format_shape(self.slice_shape)} (height x width). Draw "
                "masks at the input's own size; for slices of another axis, pass --label_axis."
            )


class MaskSet(abc.ABC):
    """Opened masks that have not been decoded yet."""

    path: Path

    @abc.abstractmethod
    def place(self, placement: Placement) -> Loaders:
        """Pairs the masks with slices, and checks their sizes."""


class MaskFiles(MaskSet):
    """One picture a slice."""

    def __init__(self, path: Path, pictures: Sequence[Picture]) -> None:
        self.path, self._pictures = path, pictures

    def place(self, placement: Placement) -> Loaders:
        source, axis = placement.source, placement.axis
        count = source.shape[axis]
        names = source.all_frame_names if axis == 0 else [str(index) for index in range(count)]
        stems = [picture.path.stem for picture in self._pictures]
        positions = pair(stems, names, open_ended=placement.open_ended)
        if placement.open_ended and len(names) - 1 in positions:
            end = positions.index(len(names) - 1) + 1
            _warn_of_surplus(self.path, len(positions) - end, source)
            positions = positions[:end]
        placed: dict[int, Picture] = {}
        for picture, position in zip(self._pictures, positions, strict=False):
            if placement.only is not None and position not in placement.only:
                continue
            if position is None:
                raise InputError(
                    f"{picture.path} has no frame in {source.path}, whose {len(names)} frames "
                    f"are named {names[0]} to {names[-1]}. Give the mask its frame's name or "
                    "number, or move it out of the folder."
                )
            if position >= count:
                continue
            if (twin := placed.setdefault(position, picture)) is not picture:
                raise InputError(
                    f"{picture.path} and {twin.path.name} both pair with frame {names[position]}. "
                    "Keep one mask a frame, with all objects in it."
                )
            placement.check_size(picture.header()[0][:2], str(picture.path))
        return {index: (str(picture.path), picture.decode) for index, picture in placed.items()}


class MaskVolume(MaskSet):
    """A label volume on the grid of the source."""

    def __init__(self, volume: Source) -> None:
        self.path, self._volume = volume.path, volume

    def place(self, placement: Placement) -> Loaders:
        source, volume = placement.source, self._volume
        with reading(self.path):
            volume.align(source)
        depth, surplus = volume.full_depth, volume.full_depth - source.full_depth
        fits = depth >= source.shape[0] and (surplus <= 0 or placement.open_ended)
        if not fits or volume.shape[1:3] != source.shape[1:3]:
            raise InputError(
                f"{self.path} is {format_shape((depth, *volume.shape[1:3]))}, but {source.path} "
                f"is {format_shape((source.full_depth, *source.shape[1:3]))}. A label volume must "
                "have the input's size; give single slices as a folder of numbered masks."
            )
        _warn_of_surplus(self.path, surplus, source)
        volume.cut(source.shape[0])
        slices = np.moveaxis(volume.read(), placement.axis, 0)
        palette = volume.palette
        return {
            index: (f"Slice {index} of {self.path}", functools.partial(Pixels, part, None, palette))
            for index, part in enumerate(slices)
            if placement.only is None or index in placement.only
        }


def open_masks(masks: PathLike | MaskSet, source: Source) -> MaskSet:
    """Opens a folder of masks, one mask, or a label volume, that goes with `source`."""
    if isinstance(masks, MaskSet):
        return masks
    path = existing(masks)
    if path.is_dir():
        return MaskFiles(path, list_pictures(path))
    if path.suffix.lower() in PICTURE_SUFFIXES:
        return MaskFiles(path, [Picture(path)])
    volume = open_volume(path, segy_bytes=source.segy_bytes)
    if isinstance(volume, TiffSource) and volume.full_depth == 1 < source.full_depth:
        return MaskFiles(path, [Picture(path)])
    return MaskVolume(volume)


class ClassSlices:
    """Placed masks as class indices. They are decoded on request, so a long set is never held."""

    def __init__(
        self, path: Path, loaders: Loaders, placement: Placement, unlabelled: int | None = None
    ) -> None:
        self.path, self.axis = path, placement.axis
        self.shape = placement.source.shape[:3]
        self.indices = sorted(loaders)
        self._loaders = loaders
        masks = ((loaders[index][0], self._mask(index)) for index in self.indices)
        self._legend = read_legend(masks, str(path), unlabelled)

    @property
    def coding(self) -> Coding:
        """The classes found in the masks."""
        return self._legend.coding

    def __getitem__(self, index: int) -> np.ndarray:
        return self._legend.classes(self._mask(index))

    def volume(self) -> np.ndarray:
        """Returns the (D, H, W) classes of a set that has every slice."""
        # Two bytes a class index, and two for the boolean volumes that callers derive.
        require_memory(4 * math.prod(self.shape), f"Holding {self.path}", FEWER_FRAMES)
        shape = list(self.shape)
        shape.insert(0, shape.pop(self.axis))
        slices = stack((self[index] for index in self.indices), shape, np.int16)
        return np.moveaxis(slices, 0, self.axis)

    def _mask(self, index: int) -> Mask:
        name, load = self._loaders[index]
        return clean(load(), name)


def _warn_of_surplus(path: Path, surplus: int, source: Source) -> None:
    if surplus > 0:
        logging.warning("The last %d frames of %s are not in %s.", surplus, path, source.path)
