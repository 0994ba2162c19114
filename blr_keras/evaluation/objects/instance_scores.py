"""F1 and panoptic quality (Kirillov et al., arXiv:1801.00868) of numbered objects."""

import collections
import dataclasses
from collections.abc import Iterable

import numpy as np


@dataclasses.dataclass(frozen=True)
class InstanceScores:
    """How well objects were found. Two match if their intersection over union is over 0.5.

    Attributes:
        f1: Twice the matches over the number of objects on both sides; 1 if there are none.
        panoptic_quality: F1 times the matches' mean intersection over union.
    """

    f1: float
    panoptic_quality: float
    matched_objects: int
    predicted_objects: int
    true_objects: int

    def describe(self) -> str:
        """Returns the scores in a line."""
        return (
            f"F1 {self.f1:.3f}, panoptic quality {self.panoptic_quality:.3f} "
            f"({self.matched_objects:,} matches of {self.predicted_objects:,} predicted and "
            f"{self.true_objects:,} true objects)"
        )


def score_instances(
    predicted: Iterable[np.ndarray],
    true: Iterable[np.ndarray],
    min_size: int = 0,
    by_slice: bool = False,
) -> InstanceScores:
    """Scores two volumes of object numbers, which it goes through once, slice by slice.

    Args:
        predicted: Numbers below 2³¹, with 0 for the background.
        true: Likewise. Voxels with a negative number are left out of both.
        min_size: Objects of fewer voxels are left out, on either side.
        by_slice: Whether an object ends with its slice, as on the frames of a video.
    """
    # Objects are known by their slice, or 0, and their number.
    own_sizes, true_sizes = (collections.Counter[tuple[int, int]]() for _ in range(2))
    shared = collections.Counter[tuple[tuple[int, int], tuple[int, int]]]()
    for index, (ours, theirs) in enumerate(zip(predicted, true, strict=True)):
        counts = (theirs >= 0) & ((ours > 0) | (theirs > 0))
        keys = ours[counts].clip(min=0).astype(np.int64) << 32 | theirs[counts].astype(np.int64)
        for key, size in zip(*(x.tolist() for x in np.unique_counts(keys)), strict=True):
            own, other = ((index * by_slice, number) for number in divmod(key, 2**32))
            own_sizes[own] += size
            true_sizes[other] += size
            shared[own, other] += size
    found, expected = (
        {key: size for key, size in sizes.items() if key[1] and size >= min_size}
        for sizes in (own_sizes, true_sizes)
    )
    overlaps = (
        size / (found[own] + expected[other] - size)
        for (own, other), size in shared.items()
        if own in found and other in expected
    )
    matches, half = [each for each in overlaps if each > 0.5], (len(found) + len(expected)) / 2
    f1, quality = (len(matches) / half, sum(matches) / half) if half else (1.0, 1.0)
    return InstanceScores(f1, quality, len(matches), len(found), len(expected))
