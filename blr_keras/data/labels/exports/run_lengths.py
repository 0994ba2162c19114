"""COCO's run-length masks, as runs rather than as whole pictures.

pycocotools would misread runs that do not fill the picture, returning uninitialised memory, and
would balloon on a thousand small objects, decoding each to a whole picture. Tests hold both.
"""

from typing import Any

import numpy as np

from blr_keras.data.labels.exports.json_fields import whole_number

_FIRST_CHARACTER = ord("0")
_BITS, _SIGN, _CONTINUES = 5, 0x10, 0x20
_MAX_CHARACTERS = 7  # Of one count, which has 32 bits.


def object_runs(counts: Any, pixels: int) -> np.ndarray:
    """Returns the (N, 2) starts and stops of an object's runs, as column-major flat indices.

    Args:
        counts: The lengths of alternating runs of background and object, as a list or as COCO's
            compressed text.
        pixels: The number of pixels in the picture.
    """
    if isinstance(counts, str | bytes):
        lengths = _decompress(counts.encode() if isinstance(counts, str) else counts)
    else:
        lengths = np.array([whole_number(count) for count in counts], np.int64)
    if ((lengths < 0) | (lengths > pixels)).any() or lengths.sum() != pixels:
        raise ValueError("the runs of a mask do not fill its picture")
    ends = np.cumsum(lengths)
    return ends[: len(ends) // 2 * 2].reshape(-1, 2)


def _decompress(text: bytes) -> np.ndarray:
    """Each character holds five bits of a signed number, lowest first, and whether more follow."""
    codes = np.frombuffer(text, np.uint8).astype(np.int64) - _FIRST_CHARACTER
    if not codes.size or codes.min() < 0 or codes.max() >= 2 * _CONTINUES or codes[-1] & _CONTINUES:
        raise ValueError("the text of a mask's runs is damaged")
    lasts = np.flatnonzero(codes & _CONTINUES == 0)
    widths = np.diff(lasts, prepend=-1)
    if widths.max() > _MAX_CHARACTERS:
        raise ValueError("a run of a mask is too long")
    firsts = lasts - widths + 1
    places = np.arange(len(codes)) - np.repeat(firsts, widths)
    numbers = np.add.reduceat((codes % _CONTINUES) << (_BITS * places), firsts)
    numbers -= np.where(codes[lasts] & _SIGN, 1 << (_BITS * widths), 0)
    # From the fourth on, a number is the difference from the count two before it.
    numbers[1::2], numbers[2::2] = np.cumsum(numbers[1::2]), np.cumsum(numbers[2::2])
    return numbers
