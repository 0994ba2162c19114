"""What every input format offers: a shape from its headers, and frames on request."""

import abc
import copy
import dataclasses
import functools
import itertools
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from blr_keras.data.geometry import Geometry
from blr_keras.data.memory import require_memory
from blr_keras.errors import InputError, reading

SEGY_BYTES = (189, 193)
NAMES_KEY, SPACING_KEY = "class_names", "spacing"
FEWER_FRAMES = "Take fewer frames (slices of the first axis) with --max_frames."


def format_shape(shape: Sequence[int]) -> str:
    """Returns a shape as the flags spell it, such as 480x854."""
    return "x".join(map(str, shape))


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The flags that a reader may need.

    Attributes:
        max_frames: Frames beyond this many are cut off afterwards, so they need no checks.
        segy_bytes: The trace header bytes of the inline and crossline numbers.
        axes: The stored axes as letters of "tzyxc", in place of what the file says.
        labelled: If this file holds labels, the size of their image. `axes` then describe that
            image, and apply here only if this file has as many axes, with or without "c".
        takes_stacks: Whether the file may have a volume for each of several times.
    """

    max_frames: int | None = None
    segy_bytes: tuple[int, int] = SEGY_BYTES
    axes: str | None = None
    labelled: tuple[int, ...] | None = None
    takes_stacks: bool = False


@dataclasses.dataclass(frozen=True)
class Segment:
    """What a file of labels says about one of its ids. `colour` is an RGB triple."""

    id: int
    name: str = ""
    colour: bytes | None = None


class Source(abc.ABC):
    """An opened volume of shape (D, H, W, C), of which only the headers have been read.

    A format subclasses this, sets `extensions`, and implements `_decode` and `write_like`.

    Attributes:
        extensions: The extensions of the format's file names, in lower case.
        format_name: What to call the format.
        full_depth: The number of frames in the file; `shape[0]` is the number in use.
        axes: What the first three axes are. "row" and "column" mean that the file does not say.
        spacing: The size of a voxel along each axis, where the file states it.
        pixel_size: The height and width of a pixel, where frames have no spacing, as in a film.
        pixel_aspect: A pixel's width over its height on screen. Anamorphic video is not 1.
        unit: The unit of `spacing` and `pixel_size`, as `units.normalise` spells it, if known.
        affine: From a voxel's indices to its place in millimetres (right, anterior, superior), as a
            4x4 matrix, where the file states it.
        stated_affine: The same in the file's own unit, and also where it is only the default of
            the file's writer.
        other_affines: Where other programs may place the same voxels, in the terms of `affine`.
        states_position: False if `stated_affine` is only what one library makes up.
        as_in_file: If the user has stated the spacing or the unit, this source without that.
        time, times: Of a stack that has a volume for each time, which one this is, and how many
            there are. `time` is None for any other file.
        is_sequence: Whether masks are written as a folder of PNGs rather than as one file.
        is_video: Whether the frames come from one video or animation file.
        is_lossy: Whether the compression may have changed values.
        has_colours: Whether three channels may be red, green and blue.
        suffix: The extension of the file of masks, if they are written as one.
        palette: The colours of the values as RGB triples, where the file has them.
        segments: The names and colours of the values, where the file has them.
        frame_rate: Frames a second, for playing it.
        options: How it was opened, and so how the files that go with it are opened.
        notes: What was concluded about the file that its shape does not show.
        slice_files: The name, with its extension, of the file that holds each slice, in the order
            of the slices and also for those that are cut off. Empty unless each has its own file.
        slice_axis: The axis along which `slice_files` lie.
        reversed_axes: The axes whose order differs from that of the files' names, or from that
            in which the file stores its frames or traces.
        page_labels: ImageJ's label for each slice, often the name of the file that it came from.
        streams: Whether frames are read a few at a time, rather than the whole volume at once.
    """

    extensions: tuple[str, ...] = ()
    format_name = "array"
    axes: tuple[str, ...] = ("slice", "row", "column")
    spacing: tuple[float, ...] | None = None
    pixel_size: tuple[float, ...] | None = None
    pixel_aspect = Fraction(1)
    unit: str | None = None
    affine: np.ndarray | None = None
    stated_affine: np.ndarray | None = None
    other_affines: Sequence[np.ndarray] = ()
    states_position = True
    as_in_file: "Source | None" = None
    time: int | None = None
    times = 1
    palette: bytes | None = None
    segments: Sequence[Segment] = ()
    frame_rate = Fraction(24)
    is_sequence = False
    is_video = False
    is_lossy = False
    has_colours = True
    suffix = ""
    options = ReadOptions()
    notes: Sequence[str] = ()
    slice_files: tuple[str, ...] = ()
    slice_axis = 0
    reversed_axes: tuple[int, ...] = ()
    page_labels: tuple[str, ...] = ()
    streams = True

    def __init__(self, path: Path, shape: Sequence[int], dtype: DTypeLike) -> None:
        """Takes a shape (H, W), (D, H, W) or (D, H, W, C)."""
        if not 2 <= len(shape) <= 4 or min(shape) < 1:
            raise InputError(
                f"{path} has the shape {tuple(shape)}. It must be (height, width), "
                "(frames, height, width) or (frames, height, width, channels), and not empty."
            )
        self.dtype = np.dtype(dtype).newbyteorder("=")
        if self.dtype.kind not in "buif":
            raise InputError(f"{path} holds values of type {self.dtype}. Store real numbers.")
        depth, height, width, *rest = map(int, (1, *shape) if len(shape) == 2 else shape)
        self.path = path
        self.shape = (depth, height, width, math.prod(rest))
        self.full_depth = depth

    @classmethod
    def recognises(cls, path: Path) -> bool:
        """Whether an existing file or folder is of this format. Most go by the extension."""
        return path.name.lower().endswith(cls.extensions) and not path.is_dir()

    @classmethod
    def open(cls, path: Path, options: ReadOptions) -> Self:
        """Reads the headers. Most formats need only the path."""
        return cls(path)  # type: ignore[call-arg]

    @property
    def geometry(self) -> Geometry:
        """The meaning of the axes, the size and position of the voxels, and the kind of input."""
        is_photograph = not self.spacing and (self.is_video or self._is_colour_picture())
        is_jpeg = any(name.lower().endswith((".jpg", ".jpeg")) for name in self.slice_files)
        is_cine = self.format_name == "DICOM" and self.axes[0] == "frame"
        is_timed = self.axes[0] == "t" or is_photograph or is_jpeg or is_cine
        is_timed &= not self.spacing and self.shape[0] > 1 and self.time is None
        return Geometry(
            *(self.axes, self.spacing, self.pixel_size, self.unit, self.affine),
            time_axis=0 if is_timed else None,
            is_photograph=is_photograph,
            pixel_aspect=self.pixel_aspect,
        )

    def _is_colour_picture(self) -> bool:
        if self.shape[3] != 3 or self.format_name == "DICOM" or getattr(self, "_other_channels", 0):
            return False
        if self.axes[0] == "frame":
            return True
        layout = getattr(self, "_layout", None)
        is_last = not hasattr(self, "_parts") and (layout is None or layout.axes[-1] == "c")
        is_deep = self.axes[0] == "z" and self.shape[0] > 1
        return self.dtype == np.uint8 and is_last and not is_deep and "x" not in self.axes[:2]

    @functools.cached_property
    def all_frame_names(self) -> tuple[str, ...]:
        """The names of all frames in the file, also of those that are cut off."""
        digits = max(5, len(str(self.full_depth - 1)))
        return tuple(f"{index:0{digits}d}" for index in range(self.full_depth))

    @property
    def frame_names(self) -> tuple[str, ...]:
        """The names, without extension, of the frames in use."""
        return self.all_frame_names[: self.shape[0]]

    @property
    def masks_name(self) -> str:
        """The name of the file that `write_like` writes, unless the user chooses one."""
        if self.path.name.lower().endswith(self.suffix):
            return self.path.name
        return Path(self.path.absolute().name.removesuffix(".gz")).stem + self.suffix

    @property
    def masks_extensions(self) -> tuple[str, ...]:
        """The extensions that the file of masks may have."""
        return self.extensions or (self.suffix,)

    @property
    def masks_shape(self) -> tuple[int, ...]:
        """The shape of the masks of the whole file: (D, H, W), or of a stack (T, D, H, W)."""
        return self.shape[:3] if self.time is None else (self.times, *self.shape[:3])

    def is_own_format(self, path: Path) -> bool:
        """Whether a path's extension asks for what `write_like` writes."""
        return path.name.lower().endswith(self.masks_extensions) and not self.is_sequence

    def set_spacing(self, sizes: Sequence[float], unit: str | None) -> None:
        """Takes the three sizes of a voxel, or the two of a film's pixel."""
        self.spacing, self.unit = valid_spacing(sizes), unit
        self.pixel_size = tuple(sizes[-2:]) if self.axes[0] != "x" else None
        if self.spacing and self.axes[0] in ("frame", "page", "t"):
            self.axes = ("z", *self.axes[1:])

    @property
    def held_bytes(self) -> int:
        """The memory that iterating over `frames()` takes: a few frames, or the whole volume."""
        frames = 3 if self.streams else 3 + self.shape[0]
        return frames * math.prod(self.shape[1:]) * self.dtype.itemsize

    def cut(self, max_frames: int) -> None:
        """Leaves only the first `max_frames` frames in use."""
        self.shape = (min(int(max_frames), self.shape[0]), *self.shape[1:])

    def list_time_points(self) -> list["Source"]:
        """Returns a source for each volume of a stack. Any other file is its only one."""
        if self.times == 1:
            return [self]
        volumes: list[Source] = [copy.copy(self) for _ in range(self.times)]
        for time, volume in enumerate(volumes):
            volume.time = time
        return volumes

    def frames(self, start: int = 0) -> Iterator[np.ndarray]:
        """Returns an iterator over the (H, W, C) frames from `start`, at their full bit depth."""
        self.require_memory(self.held_bytes)
        return self._checked_frames(start)

    def read(self) -> np.ndarray:
        """Returns the whole (D, H, W, C) array."""
        self.require_memory(self.held_bytes + math.prod(self.shape) * self.dtype.itemsize)
        return stack(self._checked_frames(), self.shape, self.dtype)

    def require_memory(self, needed_bytes: int) -> None:
        """Refuses to read this volume unless `needed_bytes` are available."""
        what = f"Reading {self.path} ({format_shape(self.shape)}, {self.dtype})"
        hint = FEWER_FRAMES if self.shape[0] > 1 else "Crop it or scale it down."
        require_memory(needed_bytes, what, hint)

    def write_like(
        self, path: Path, frames: Iterable[np.ndarray], dtype: np.dtype, segments: Sequence[Segment]
    ) -> None:
        """Writes masks as one file with this volume's format and geometry.

        Args:
            path: The file to write.
            frames: An (H, W) array of ids for each frame in use; of a stack, for each time in turn.
            dtype: The type of the ids. With float32 and no segments, they are any values.
            segments: Their names and colours, which are stored if the format can hold them.
        """
        write_npy(path, frames, self.masks_shape, dtype)

    @property
    def probabilities_suffix(self) -> str:
        """The extension of the file that `write_channels` writes."""
        return ".npy"

    def write_channels(self, path: Path, frames: Iterable[np.ndarray], channels: int) -> None:
        """Writes (H, W, channels) frames as one float32 volume, with geometry where it can."""
        write_npy(path, frames, (*self.masks_shape, channels), np.dtype(np.float32))

    @abc.abstractmethod
    def _decode(self) -> Iterator[np.ndarray]:
        """Yields at least the frames in use."""

    def _decode_from(self, start: int) -> Iterator[np.ndarray]:
        """Yields the frames from `start`. A format that can seek overrides this."""
        return itertools.islice(self._decode(), start, None)

    def _file_of(self, index: int) -> Path:
        return self.path

    def _checked_frames(self, start: int = 0) -> Iterator[np.ndarray]:
        with reading(self.path):
            frames = itertools.islice(self._decode_from(start), self.shape[0] - start)
            for index, frame in enumerate(frames, start):
                if self.dtype.kind == "f" and not np.isfinite(frame).all():
                    raise InputError(
                        f"{self._file_of(index)} holds NaN or Inf values (frame {index}). "
                        "Replace them with numbers, for example with numpy.nan_to_num."
                    )
                yield np.ascontiguousarray(frame, self.dtype).reshape(self.shape[1:])


class _ArraySource(Source):
    suffix = ".npy"

    def __init__(self, array: np.ndarray, name: str) -> None:
        super().__init__(Path(name), array.shape, array.dtype)
        self._array = array.reshape(self.shape)

    def _decode(self) -> Iterator[np.ndarray]:
        return iter(self._array)


def array_source(array: ArrayLike, name: str = "The array") -> Source:
    """Wraps a (D, H, W) or (D, H, W, C) array. Messages call it `name`."""
    return _ArraySource(np.asarray(array), name)


def stack(frames: Iterable[np.ndarray], shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """Gathers frames into one array without holding them twice."""
    volume = np.empty(shape, dtype)
    for index, frame in zip(range(shape[0]), frames, strict=True):
        volume[index] = frame
    return volume


def stack_to_write(
    path: Path,
    frames: Iterable[np.ndarray],
    shape: Sequence[int],
    dtype: np.dtype,
    frame_axes: int = 1,
) -> np.ndarray:
    """Gathers frames for a format whose library writes only whole volumes, if memory allows.

    Args:
        path: The file to be written, for the message.
        frames: The slices of the volume along its first axes.
        shape: The shape of the volume.
        dtype: The type of its values.
        frame_axes: How many axes the frames run along: two for times and slices.
    """
    require_memory(math.prod(shape) * dtype.itemsize, f"Writing {path.name}", FEWER_FRAMES)
    count = math.prod(shape[:frame_axes])
    return stack(frames, (count, *shape[frame_axes:]), dtype).reshape(shape)


def names_as_json(segments: Sequence[Segment]) -> str:
    """Returns the names of ids as text for a format that has no field for them; "" for none."""
    names = {segment.id: segment.name for segment in segments if segment.name}
    return json.dumps(names) if names else ""


def names_from_json(text: Any) -> list[Segment]:
    """Inverts `names_as_json`. Text that another program wrote gives no names."""
    try:
        return [Segment(int(id_), str(name)) for id_, name in json.loads(text).items()]
    except (ValueError, TypeError, AttributeError):
        return []


def valid_spacing(sizes: Iterable[float | str | None], count: int = 3) -> tuple[float, ...] | None:
    """Returns the sizes as floats if there are `count` and all are positive and finite."""
    spacing = tuple(float(size or 0) for size in sizes)
    return spacing if len(spacing) == count and all(0 < s < math.inf for s in spacing) else None


def write_npy(
    path: Path, frames: Iterable[np.ndarray], shape: Sequence[int], dtype: np.dtype
) -> None:
    """Writes a .npy file frame by frame.

    Args:
        path: The file to write.
        frames: The slices of the array along its first axis.
        shape: The shape of the array.
        dtype: The type in which to store it.
    """
    with path.open("wb") as file:
        header = {"descr": dtype.str, "fortran_order": False, "shape": tuple(shape)}
        np.lib.format.write_array_header_1_0(file, header)
        for frame in frames:
            file.write(np.asarray(frame, dtype).tobytes())
