"""Pairs mask files with frames: by name, or else by the number in the name."""

import re
import unicodedata
from collections.abc import Sequence

from absl import logging


def pair(masks: Sequence[str], frames: Sequence[str], *, open_ended: bool) -> list[int | None]:
    """Returns the position of each mask's frame, or None where it has none.

    Args:
        masks: The masks' names, without endings, in natural order.
        frames: The frames' names, likewise.
        open_ended: Whether the frames may be only the first of those that the masks are for.
    """
    names = {_plain(name): position for position, name in enumerate(frames)}
    by_name = [names.get(_plain(name)) for name in masks]
    if None not in by_name:
        return by_name
    mask_numbers, frame_numbers = _numbers(masks), _numbers(frames)
    if len(masks) == len(frames) == 1 and None in (*mask_numbers, *frame_numbers):
        return [0]
    if len(set(frame_numbers)) < len(frames):
        return by_name
    # Only a complete set shows that masks count from 1 while the frames count from 0.
    is_complete = len(masks) == len(frames) or (open_ended and len(masks) > len(frames))
    if (
        is_complete
        and frame_numbers == list(range(len(frames)))
        and mask_numbers == list(range(1, len(masks) + 1))
    ):
        logging.warning("The masks count from 1: %s goes with frame %s.", masks[0], frames[0])
        return [position if position < len(frames) else None for position in range(len(masks))]
    numbers = {n: position for position, n in enumerate(frame_numbers) if n is not None}
    return [
        numbers.get(number) if position is None and number is not None else position
        for position, number in zip(by_name, mask_numbers, strict=True)
    ]


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name)  # macOS stores accents as separate characters.


def _numbers(names: Sequence[str]) -> list[int | None]:
    """Returns each name's frame number: the last that varies, as in cam2_0007_v1."""
    groups = [re.findall(r"\d+", name) for name in names]
    numbered = [found for found in groups if found]
    places = range(-1, -1 - min(map(len, numbered), default=0), -1)
    place = max(
        places,
        key=lambda p: (len({found[p] for found in numbered}), len(numbered[0][p])),
        default=-1,
    )
    return [int(found[place]) if found else None for found in groups]
