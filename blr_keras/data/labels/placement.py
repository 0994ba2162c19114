"""Matches a set of masks, as files or as a label volume, to the slices of an input."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from absl import logging

from blr_keras.data.alignment import is_x_first
from blr_keras.data.alignment.slice_order import slice_names, warn_of_order
from blr_keras.data.formats.image_file import Picture, Pixels
from blr_keras.data.formats.source import FEWER_FRAMES, Segment, Source, format_shape, stack
from blr_keras.data.labels import pairing
from blr_keras.data.labels.cleaning import Mask, clean
from blr_keras.data.labels.label_map import LabelMap
from blr_keras.data.labels.survey import read_legend
from blr_keras.data.memory import require_memory
from blr_keras.errors import InputError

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
        first_frame: The number that the masks' names give the first slice.
        transpose: Whether the masks have their axes in the opposite order. None is by the files.
    """

    source: Source
    axis: int = 0
    only: Sequence[int] | None = None
    open_ended: bool = False
    first_frame: int | None = None
    transpose: bool | None = None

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

    def is_transposed(self, shape: Sequence[int], name: str) -> bool:
        """Checks a picture's size, and returns whether its rows are the columns of the slice."""
        transpose = self.transpose
        if transpose is None and is_x_first(self.source):
            if tuple(shape) == self.slice_shape == self.slice_shape[::-1]:
                raise InputError(
                    f"{name} is square, so it fits the slices of {self.source.path} either way "
                    "round. Pass --transpose_labels if it was drawn on a picture that has x "
                    "across, as viewers and ITK make them, or --notranspose_labels if it was "
                    "saved from the array. Then look at `blr-keras check --preview`."
                )
            transpose = tuple(shape) == self.slice_shape[::-1]
        self.check_size(shape[::-1] if transpose else shape, name)
        return bool(transpose)

    def pair(
        self, path: Path, stems: Sequence[str], files: Sequence[Path]
    ) -> tuple[dict[int, int], str]:
        """Pairs masks with slices by their names.

        Args:
            path: The folder or file that holds the masks.
            stems: Their names, without extensions, in natural order.
            files: What messages call each of them.

        Returns:
            By slice, the index of its mask in `stems`; and the rule that paired them, in words.
        """
        source, count = self.source, self.source.shape[self.axis]
        are_named = self.axis == 0 and source.is_sequence and not source.is_video
        names: Sequence[str] = slice_names(source)
        positions, rule = None, "paired with the slices' files by name"
        if names and self.axis == source.slice_axis and not are_named:
            positions = pairing.pair_with_files(stems, names, self.first_frame)
        if positions is None:
            names = source.all_frame_names if self.axis == 0 else list(map(str, range(count)))
            frames = pairing.Frames(names, are_named, self.first_frame, self.open_ended)
            positions, rule = pairing.pair(stems, frames)
            warn_of_order(path, source)
        if self.open_ended and len(names) - 1 in positions and not source.reversed_axes:
            end = positions.index(len(names) - 1) + 1
            warn_of_surplus(path, len(positions) - end, source)
            positions = positions[:end]
        placed: dict[int, int] = {}
        for number, position in enumerate(positions):
            if self.only is not None and position not in self.only:
                continue
            if position is None:
                raise InputError(
                    f"{files[number]} has no frame in {source.path}, whose {len(names)} frames "
                    f"are named {names[0]} to {names[-1]}. Give the mask its frame's name or "
                    "number, say with --first_frame which number the first frame has, or move "
                    "the mask out of the folder."
                )
            if position < count and (twin := placed.setdefault(position, number)) != number:
                raise InputError(
                    f"{files[number]} and {files[twin].name} both pair with frame "
                    f"{names[position]}. Keep one mask a frame, with all objects in it."
                )
        return placed, rule


class MaskSet(abc.ABC):
    """Opened masks that have not been decoded yet.

    Attributes:
        segments: The names and colours of the ids, once the masks are placed.
        notes: How they were placed, in words.
    """

    path: Path
    segments: Sequence[Segment] = ()
    notes: Sequence[str] = ()

    @abc.abstractmethod
    def place(self, placement: Placement) -> Loaders:
        """Pairs the masks with slices, and checks their sizes."""


class MaskFiles(MaskSet):
    """One picture for each labelled slice."""

    def __init__(self, path: Path, pictures: Sequence[Picture]) -> None:
        self.path, self._pictures = path, pictures

    def place(self, placement: Placement) -> Loaders:
        files = [picture.path for picture in self._pictures]
        placed, rule = placement.pair(self.path, [file.stem for file in files], files)
        self.notes, loaders = [rule], {}
        for index, number in placed.items():
            picture, name = self._pictures[number], str(files[number])
            load: Callable[[], Pixels] = picture.decode
            if placement.is_transposed(picture.header()[0][:2], name):
                load = functools.partial(_transposed, picture)
                self.notes = [rule, "transposed, since a picture's rows are y"]
            loaders[index] = name, load
        if placed:
            self.segments = self._pictures[min(placed.values())].segments()
        return loaders


def _transposed(picture: Picture) -> Pixels:
    pixels = picture.decode()
    alpha = None if pixels.alpha is None else pixels.alpha.T
    return dataclasses.replace(pixels, values=pixels.values.swapaxes(0, 1), alpha=alpha)


class ClassSlices:
    """Placed masks as class indices. They are decoded on request, so a long set is never held.

    Args:
        path: The file or folder of the masks, for messages.
        loaders: What `MaskSet.place` returned.
        placement: What it was given.
        unlabelled: The id that marks unlabelled voxels. None applies the rules for 255.
        segments: The names and colours of the ids.
    """

    def __init__(
        self,
        path: Path,
        loaders: Loaders,
        placement: Placement,
        unlabelled: int | None = None,
        segments: Sequence[Segment] = (),
    ) -> None:
        self.path, self.axis, self.unlabelled = path, placement.axis, unlabelled
        self.shape = placement.source.shape[:3]
        self.indices = sorted(loaders)
        self._loaders = loaders
        masks = ((loaders[index][0], self._mask(index)) for index in self.indices)
        self._legend = read_legend(masks, str(path), unlabelled, segments)

    @property
    def label_map(self) -> LabelMap:
        """The classes found in the masks."""
        return self._legend.label_map

    @property
    def has_void(self) -> bool:
        """Whether the value 255 marks unlabelled pixels in the masks."""
        return self._legend.has_void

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


def warn_of_surplus(path: Path, surplus: int, source: Source) -> None:
    """Says that masks go on past the last frame, if they do."""
    if surplus > 0:
        logging.warning("The last %d frames of %s are not in %s.", surplus, path, source.path)
