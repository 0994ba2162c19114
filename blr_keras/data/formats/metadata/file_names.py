"""What the names in a folder of pictures say about channels, times and slices."""

import collections
import re
from collections.abc import Sequence
from pathlib import Path

from blr_keras.errors import InputError

_DYES = (
    "dapi|hoechst|e?[gyc]fp|rfp|mcherry|tdtomato|fitc|tritc|cy[2357]|txred"
    "|brightfield|bf|dic|phase|red|green|blue"
)
# The part of a name that tells the channel, and the most channels that it can plausibly count.
_CHANNEL_PATTERNS = (
    (r"(?<![a-z])(?:channel|chan|ch)[-_ ]?(\d+)", 1000),
    (r"(?<=^img_\d{9}_)(.+)(?=_\d{3}$)", 1000),  # Micro-Manager 1.4
    (r"(?<=_)w(\d[^_]*)", 8),  # MetaMorph, which adds the filter's name
    (r"(?<![a-z])c(\d+)", 8),
    (rf"(?<![a-z])({_DYES})(?![a-z])", 8),
)
_TIME = re.compile(r"(?<![a-z])(?:time|tp|t)[-_]?(\d+)|(?<=^img_)(\d{9})(?=_)", re.IGNORECASE)
_SLICE = re.compile(r"(?<![a-z])z[-_]?(\d+)|^img_\d{9}_.+_(\d{3})$", re.IGNORECASE)
_POSITION = re.compile(r"(?<![a-z])(?:position|pos)[-_]?(\d+)", re.IGNORECASE)
_COLOURS = ["red", "green", "blue"]


def split_channels(files: Sequence[Path]) -> list[list[Path]]:
    """Returns the files of each channel, in their given order.

    Files whose names differ only in a channel, such as `t3_ch0.tif` and `t3_ch1.tif`, are the
    channels of one frame. Without such names, all files are the frames of one channel.
    """
    for pattern, most in _CHANNEL_PATTERNS:
        matches = [re.search(pattern, file.stem, re.IGNORECASE) for file in files]
        frames: dict[str, dict[str, Path]] = collections.defaultdict(dict)
        for file, match in zip(files, matches, strict=True):
            if match:
                frame = file.stem[: match.start()] + "*" + file.stem[match.end() :]
                frames[frame][match[1].casefold()] = file
        channels = list(dict.fromkeys(key for frame in frames.values() for key in frame))
        is_named = sum(map(len, frames.values())) == len(files)
        # In c1.png, c2.png and so on, the letter may stand for anything.
        is_vague = len(frames) == 1 and most < 1000
        if is_named and len(frames) < len(files) and len(channels) <= most and not is_vague:
            channels = _COLOURS if set(channels) == set(_COLOURS) else channels
            _check_complete(frames, channels)
            return [[frame[channel] for frame in frames.values()] for channel in channels]
    return [list(files)]


def check_one_axis(files: Sequence[Path]) -> None:
    """Refuses files that are numbered by two of time, slice and stage position."""
    positions = {match[1] for file in files if (match := _POSITION.search(file.stem))}
    if len(positions) > 1 and (_TIME.search(files[0].stem) or _SLICE.search(files[0].stem)):
        raise InputError(
            f"The names in {files[0].parent} count {len(positions)} stage positions, as in "
            f"{files[-1].name}. Put each position in its own folder."
        )
    pairs = set()
    for file in files:
        time, index = _TIME.search(file.stem), _SLICE.search(file.stem)
        if not (time and index):
            return
        pairs.add((time[1] or time[2], index[1] or index[2]))
    times, slices = (len(set(numbers)) for numbers in zip(*pairs, strict=True))
    if len(pairs) > max(times, slices):
        raise InputError(
            f"The names in {files[0].parent} count {times} times and {slices} slices, as in "
            f"{files[-1].name}. Depth or time may vary, not both: put each time in its own folder."
        )


def _check_complete(frames: dict[str, dict[str, Path]], channels: Sequence[str]) -> None:
    for frame in frames.values():
        if missing := [channel for channel in channels if channel not in frame]:
            file = next(iter(frame.values()))
            raise InputError(
                f"The names in {file.parent} tell {len(channels)} channels apart, but {file.name} "
                f"has no file for the channel {missing[0]} beside it. Add that file or, if these "
                "are not channels, put each set in its own folder."
            )
