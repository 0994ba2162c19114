"""Colours in which classes can be told apart when they are laid over a picture."""

import math
from collections.abc import Sequence

import numpy as np

# DAVIS's first six, and then each time the colour farthest (in CIEDE2000) from those before it
# that is neither grey nor very dark.
_DISTINCT = [
    tuple(bytes.fromhex(colour))
    for colour in (
        *("ff0000", "00ff00", "ffff00", "0000ff", "ff00ff", "00ffff", "005511", "997700", "882244"),
        *("ffbb88", "449977", "1177cc", "ccbbff", "773300", "ee8899", "88aa00", "8866aa", "bbffcc"),
        *("dd7700", "ee0077"),
    )
]
OBJECT_TINTS = np.array([(0, 0, 0), *_DISTINCT], np.uint8)
_ALIKE = 50  # The distance in RGB under which two colours are taken for one.


def choose_tints(ids: Sequence[int], colours: Sequence[bytes | None]) -> np.ndarray:
    """Returns a (K, 3) tint for each class. The first is the background, which is not shown.

    A class keeps its colour, at full brightness, unless that is grey or like an earlier class's.

    Args:
        ids: The classes' ids.
        colours: Their RGB colours, or None for those that the user has not chosen.
    """
    tints: list[tuple[int, ...]] = []
    for index, (id_, colour) in enumerate(zip(ids, colours, strict=True)):
        if colour is None:
            wanted = [_DISTINCT[(id_ - 1) % len(_DISTINCT)]]
        elif min(colour) < max(colour):
            wanted = [tuple(255 * level // max(colour) for level in colour)]
        else:
            wanted = []
        wanted += [_DISTINCT[(index - 1) % len(_DISTINCT)], *_DISTINCT]
        taken = tints[1:] if index <= len(_DISTINCT) else []  # Beyond that many, some must repeat.
        free = (x for x in wanted if all(math.dist(x, other) >= _ALIKE for other in taken))
        tints.append(next(free, wanted[0]))
    return np.array(tints, np.uint8)
