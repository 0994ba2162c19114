"""What every input format offers: a shape from its headers, and frames on request."""

import abc
import copy
import dataclasses
import functools
import itertools
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from blr_keras.data.geometry import Geometry
from blr_keras.data.memory import require_memory
from blr_keras.errors import InputError, reading

SEGY_BYTES = (189, 193)
NAMES_KEY = "class_names"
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
        has_spacing: Whether the user states a spacing, so that the file's own may be uneven.
    """

    max_frames: int | None = None
    segy_bytes: tuple[int, int] = SEGY_BYTES
    axes: str | None = None
    labelled: tuple[int, ...] | None = None
    takes_stacks: bool = False
    has_spacing: bool = False


@dataclasses.dataclass(frozen=True)
class Segment:
    """What a file of labels says about one of its ids. `colour` is an RGB triple."""

    id: int
    name: str = ""
    colour: bytes | None = None


class Source(abc.ABC):
    """An opened volume of shape (D, H, W, C), of which only the headers have been read.

    A format subclasses this, reads its header in `__init__(path, options)`, and yields its frames
    from `_decode`.

    Attributes:
        format_name: Name of the format in messages.
        extensions: Extensions of the format's file names, in lower case.
        suffix: Extension of this input's file of masks, unless the user chooses another.
        probabilities_suffix: Extension of this input's file of probabilities.
        is_sequence: Whether masks are written as a folder of PNGs rather than as one file.
        is_array: Whether a program has handed over the values, rather than a file.
        takes_axes: Whether --axes applies to the format.
        is_in_millimetres: Whether ITK and Slicer convert the format's lengths to millimetres.
        geometry: The meaning of the axes, the size and place of the voxels, and the kind of input.
        file_geometry: The file's own geometry, if the user has stated another spacing or unit.
        other_affines: Where ITK may place the file's voxels, if not by its geometry. The matrices
            are like `Geometry.affine`.
        full_depth: Number of frames in the file; `shape[0]` is the number in use.
        time, times: For a stack with a volume at each time, this volume's index and the number of
            volumes. `time` is None for any other file.
        streams: Whether frames are read a few at a time, rather than the whole volume at once.
        is_lossy: Whether the compression may have changed values.
        has_colours: Whether three channels may be red, green and blue.
        palette: Colours of the values as RGB triples, where the file has them.
        segments: Names and colours of the values, where the file has them.
        options: The options that the file was opened with. Its labels are opened likewise.
        notes: Conclusions about the file that its shape does not show, for `check`.
        slice_files: Name of the file that holds each frame, also of frames that are cut off.
            Empty unless each frame has its own file.
        reversed_axes: Axes that are read in another order than the file or files store them.
    """

    format_name = "array"
    extensions: tuple[str, ...] = ()
    suffix = ""
    probabilities_suffix = ".npy"
    is_sequence = False
    is_array = False
    takes_axes = False
    is_in_millimetres = False
    file_geometry: Geometry | None = None
    other_affines: Sequence[np.ndarray] = ()
    time: int | None = None
    times = 1
    streams = True
    is_lossy = False
    has_colours = True
    palette: bytes | None = None
    segments: Sequence[Segment] = ()
    options = ReadOptions()
    notes: Sequence[str] = ()
    slice_files: tuple[str, ...] = ()
    reversed_axes: tuple[int, ...] = ()

    def __init__(
        self, path: Path, shape: Sequence[int], dtype: DTypeLike, geometry: Geometry
    ) -> None:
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
        self.geometry = geometry.with_kind(depth)

    @classmethod
    def recognises(cls, path: Path) -> bool:
        """Whether an existing file or folder is of this format. Most go by the extension."""
        return path.name.lower().endswith(cls.extensions) and not path.is_dir()

    @classmethod
    def open(cls, path: Path, options: ReadOptions) -> "Source":
        """Reads the headers."""
        return cls(path, options)  # type: ignore[call-arg,arg-type]

    @property
    def primary(self) -> "Source":
        """The source of the first channel, if channels have their own files, and else this one."""
        return self

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that the image is read from, by its headers. Links are not resolved."""
        return tuple(dict.fromkeys(map(self.file_of, range(self.full_depth))))

    @property
    def is_video(self) -> bool:
        """Whether the frames come from one video or animation file."""
        return self.is_sequence and not self.slice_files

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
        """The name of the file of masks, unless the user chooses one."""
        if self.path.name.lower().endswith(self.suffix):
            return self.path.name
        return Path(self.path.absolute().name.removesuffix(".gz")).stem + self.suffix

    @property
    def masks_shape(self) -> tuple[int, ...]:
        """The shape of the masks of the whole file: (D, H, W), or of a stack (T, D, H, W)."""
        return self.shape[:3] if self.time is None else (self.times, *self.shape[:3])

    @property
    def held_bytes(self) -> int:
        """The memory that iterating over `frames()` takes: a few frames, or the whole volume."""
        frames = 3 if self.streams else 3 + self.shape[0]
        return frames * math.prod(self.shape[1:]) * self.dtype.itemsize

    def cut(self, max_frames: int) -> None:
        """Leaves only the first `max_frames` frames in use."""
        self.shape = (min(int(max_frames), self.shape[0]), *self.shape[1:])
        self.geometry = self.geometry.with_kind(self.shape[0])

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

    def frame_times(self) -> Sequence[float]:
        """Returns the second at which each frame shows, also for frames that are cut off."""
        return [index * (self.geometry.time_step or 1 / 24) for index in range(self.full_depth)]

    @abc.abstractmethod
    def _decode(self, start: int) -> Iterator[np.ndarray]:
        """Yields at least the frames in use, from the frame `start` on."""

    def file_of(self, index: int) -> Path:
        """Returns the file that holds a frame."""
        return self.path

    def _checked_frames(self, start: int = 0) -> Iterator[np.ndarray]:
        with reading(self.path):
            frames = itertools.islice(self._decode(start), self.shape[0] - start)
            for index, frame in enumerate(frames, start):
                if self.dtype.kind == "f" and not np.isfinite(frame).all():
                    raise InputError(
                        f"{self.file_of(index)} holds NaN or Inf values (frame {index}). "
                        "Replace them with numbers, for example with numpy.nan_to_num."
                    )
                yield np.ascontiguousarray(frame, self.dtype).reshape(self.shape[1:])


class _ArraySource(Source):
    suffix = ".npy"
    is_array = True

    def __init__(self, array: np.ndarray, name: str) -> None:
        is_photograph = array.shape[3:] == (3,) and array.dtype == np.uint8
        if array.shape[3:] == (3,) and array.dtype.kind == "f" and array.size:
            is_photograph = bool(array.min() >= 0 and array.max() <= 1)  # As in scikit-image.
        geometry = Geometry(is_photograph=is_photograph)
        super().__init__(Path(name), array.shape, array.dtype, geometry)
        self._array = array.reshape(self.shape)

    def _decode(self, start: int) -> Iterator[np.ndarray]:
        return iter(self._array[start:])


def array_source(array: ArrayLike, name: str = "The array") -> Source:
    """Wraps a (D, H, W) or (D, H, W, C) array. Messages call it `name`."""
    return _ArraySource(np.asarray(array), name)


def stack(frames: Iterable[np.ndarray], shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """Gathers frames into one array without holding them twice."""
    volume = np.empty(shape, dtype)
    for index, frame in zip(range(shape[0]), frames, strict=True):
        volume[index] = frame
    return volume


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
