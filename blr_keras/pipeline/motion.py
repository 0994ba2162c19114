"""The optical flow between all neighbouring slices of an input, and sweeping along it."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from blr_keras.imaging import flow, planes, thread_pool
from blr_keras.pipeline.spool import Spool

_CUT = 0.25  # Below this share of the usual trust, what matches does so by chance.


@dataclasses.dataclass(frozen=True)
class Link:
    """Where each pixel of a slice lies in the slice that a sweep has just left, and how surely."""

    flow: np.ndarray
    trust: np.ndarray

    def pull(self, values: np.ndarray) -> np.ndarray:
        return planes.warp(values, self.flow)


class Motion:
    """
    Attributes:
        plane: The size of the slices that it moves.
        positions: For each slice, how much the input has changed up to there, beyond what the flow
            explains. A cut in a video is a long step.
    """

    def __init__(self, slices: Iterable[np.ndarray], plane: Sequence[int]) -> None:
        self.plane = tuple(plane)
        pairs = itertools.pairwise(planes.resize(each, plane) for each in slices)
        self._links = Spool(
            thread_pool.map_ahead(lambda pair: _both_ways(*pair), pairs), np.float16
        )
        trusts = np.array([pair[..., 2].mean(dtype=float) for pair in self._links])
        self.positions = np.cumsum([0, *(1.01 / (trusts + 0.001) - 1)])
        self._cuts = trusts < _CUT * np.median(trusts) if trusts.size else trusts

    def sweep(self, backwards: bool = False) -> Iterator[tuple[int, Link | None]]:
        """Each slice's index and its link to the one before it, which the first does not have."""
        depth = len(self.positions)
        indices = range(depth)[::-1] if backwards else range(depth)
        yield indices[0], None
        pairs = reversed(self._links) if backwards else iter(self._links)
        for index, pair in zip(indices[1:], pairs, strict=True):
            link = pair[int(backwards)].astype(np.float32)
            is_cut = self._cuts[index if backwards else index - 1]
            yield index, Link(link[..., :2], link[..., 2:] * (not is_cut))


def plane_for(native: Sequence[int], working: Sequence[int], area: int) -> tuple[int, ...]:
    """The size at which to estimate the flow: never below the working size."""
    scale = min(1.0, math.sqrt(area / math.prod(native)))
    return tuple(max(round(scale * n), w) for n, w in zip(native, working, strict=True))


def _both_ways(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    back, ahead = flow.estimate(later, earlier), flow.estimate(earlier, later)
    of_later = np.concatenate([back, flow.trust(later, earlier, back, ahead)], axis=-1)
    of_earlier = np.concatenate([ahead, flow.trust(earlier, later, ahead, back)], axis=-1)
    return np.stack([of_later, of_earlier])
