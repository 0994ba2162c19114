"""Video files, through PyAV."""

import contextlib
import itertools
from collections.abc import Generator, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from absl import logging

from blr_keras.data.formats.image_file import reorient
from blr_keras.data.formats.source import ReadOptions, Source, format_shape
from blr_keras.data.geometry import Geometry
from blr_keras.errors import InputError, damaged, optional_import

# By (is grey, has more than eight bits).
_PIXEL_FORMATS = {
    (False, False): "rgb24",
    (False, True): "rgb48le",
    (True, False): "gray",
    (True, True): "gray16le",
}
_INDEXED = ("mov,", "matroska,")  # Containers whose packets state when each frame shows.


class VideoSource(Source):
    """Yields each frame once, whatever its timestamp, and upright as players show it."""

    extensions = (
        *(".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".mpg", ".mpeg", ".wmv", ".flv"),
        *(".ts", ".mts", ".m2ts", ".3gp", ".ogv", ".mxf", ".y4m", ".gif"),
    )
    format_name = "video"
    is_sequence = True

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._av = optional_import("av", f"Reading {path}")
        with self._open(path) as container:
            if not container.streams.video:
                raise InputError(f"{path} holds no video stream. Give a file with pictures.")
            stream = container.streams.video[0]
            rate = Fraction(stream.average_rate or stream.guessed_rate or 24)
            aspect = Fraction(stream.sample_aspect_ratio or 1)
            self.is_lossy = stream.codec_context.codec.lossy
            count, times, is_key = _count_frames(container, rate, path)
            is_timed = len(set(times)) == len(times) == count
            self._seconds = [float(x * stream.time_base) for x in sorted(times) if is_timed]
            start, is_indexed = min(times, default=None), container.format.name.startswith(_INDEXED)
        with self._open(path) as container:
            decoded = self._decoded(container)
            first = next(decoded, None)  # PyAV gives the rotation only with a frame.
            if first is None:
                raise damaged(path, "none of its frames can be decoded")
            if not is_key or (None not in (start, first.pts) and start < first.pts):
                count = _count_decodable(decoded, count, path)
        self._times = sorted(times) if is_indexed and len(set(times)) == len(times) == count else []
        components = first.format.components
        is_grey = len(components) < 3 and not (first.format.has_palette or first.format.is_bayer)
        is_deep = components[0].bits > 8
        self._format = _PIXEL_FORMATS[is_grey, is_deep]
        self._coded_size = first.height, first.width
        self._orientation = _read_display_orientation(first)
        aspect = 1 / aspect if self._orientation[0] else aspect
        geometry = Geometry(
            ("frame", "y", "x"), is_photograph=True, pixel_aspect=aspect, time_step=float(1 / rate)
        )
        size = self._coded_size[:: -1 if self._orientation[0] else 1]
        shape = (count, *size, 1 if is_grey else 3)
        super().__init__(path, shape, np.uint16 if is_deep else np.uint8, geometry)

    def frame_times(self) -> Sequence[float]:
        return self._seconds[-self.full_depth :] or super().frame_times()

    def _open(self, path: Path) -> Any:
        # Before version 19, PyAV fails on a title that is not UTF-8 unless it is told otherwise.
        is_strict = int(self._av.__version__.partition(".")[0]) < 19
        options = {"metadata_errors": "ignore"} if is_strict else {}
        # An absolute path keeps FFmpeg from taking a name with a colon for a protocol.
        return self._av.open(str(path.absolute()), **options)

    def _decoded(self, container: Any) -> Iterator[Any]:
        """Yields the frames, from the first that can be decoded."""
        has_begun = False
        for packet in container.demux(video=0):
            try:
                frames = packet.decode()
            except self._av.InvalidDataError:
                if has_begun:
                    raise
                continue
            has_begun |= bool(frames)
            yield from frames

    def _pictures_from(self, start: int) -> Generator[Any, None, None]:
        if start and self._times:
            with self._open(self.path) as container:
                time = self._times[start]
                container.seek(time, stream=container.streams.video[0])
                frames = itertools.dropwhile(
                    lambda f: (f.pts or 0) < time, self._decoded(container)
                )
                if (first := next(frames, None)) is not None and first.pts == time:
                    yield from itertools.chain([first], frames)
                    return
        with self._open(self.path) as container:
            yield from itertools.islice(self._decoded(container), start, None)

    def _decode(self, start: int) -> Iterator[np.ndarray]:
        count = start
        with contextlib.closing(self._pictures_from(start)) as pictures:
            for frame in pictures:
                if (size := (frame.height, frame.width)) != self._coded_size:
                    raise InputError(
                        f"Frame {count} of {self.path} is {format_shape(size)}, but the first is "
                        f"{format_shape(self._coded_size)}. Stop before it: --max_frames={count}."
                    )
                yield reorient(frame.to_ndarray(format=self._format), *self._orientation)
                count += 1
        raise InputError(
            f"Only {count} of the {self.full_depth} frames of {self.path} can be decoded. "
            f"Export it again, or use those with --max_frames={count}."
        )


def _count_frames(container: Any, rate: Fraction, path: Path) -> tuple[int, list[int], bool]:
    """Counts frames without decoding them; the count in the header is often absent or wrong.

    Returns:
        The count, the timestamps, and whether the stream begins with a key frame.
    """
    stream = container.streams.video[0]
    codec = stream.codec_context.codec.canonical_name
    count, end, is_cut = 0, None, False
    times, is_key = [], None
    for packet in container.demux():
        if packet.pts is not None:
            end = max(end or 0, (packet.pts + (packet.duration or 0)) * packet.time_base)
        if packet.stream.index == stream.index and packet.size:
            is_shown = not packet.is_discard and not _is_hidden(packet, codec)
            count += is_shown
            is_cut = packet.is_corrupt
            is_key = packet.is_keyframe if is_key is None else is_key
            if packet.pts is not None and is_shown:
                times.append(packet.pts)
    stated = (container.duration or 0) / 1e6
    if is_cut or not count or (end is not None and end < 0.98 * stated - 3 / rate):
        raise damaged(path, f"it breaks off after {count} frames")
    return count, times, bool(is_key)


def _is_hidden(packet: Any, codec: str) -> bool:
    """Whether a packet holds only a reference picture, which is decoded but never shown."""
    if codec not in ("vp8", "vp9"):
        return False
    content = memoryview(packet)
    bits = f"{content[0]:08b}"
    if codec == "vp8":
        return bits[3] == "0"  # show_frame
    if content[-1] >> 5 == 0b110:  # A superframe, which bundles hidden pictures with a shown one.
        return False
    flags = bits[5:] if bits[2:4] == "11" else bits[4:]  # Profile 3 has a reserved bit first.
    show_existing_frame, show_frame = flags[0], flags[2]
    return show_existing_frame == show_frame == "0"


def _count_decodable(after_first: Iterator[Any], coded: int, path: Path) -> int:
    """Counts the frames of a video that was cut, so that its first ones refer to lost ones."""
    count = 1 + sum(1 for _ in after_first)
    if count < coded:
        logging.warning(
            "%s was cut inside a group of pictures, so %d frames at its start cannot be decoded. "
            "Frame 0 is the first that can, as in a player.",
            path,
            coded - count,
        )
    return count


def _read_display_orientation(frame: Any) -> tuple[bool, int, int]:
    """Returns the arguments of `reorient` that the frame's display matrix asks for."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return False, 1, 1
    a, b, _, c, d = np.frombuffer(matrix, np.int32)[:5]  # x' = ax + cy, y' = bx + dy
    transpose = bool(abs(b) > abs(a))
    rows, columns = (b, c) if transpose else (d, a)
    return transpose, -1 if rows < 0 else 1, -1 if columns < 0 else 1
