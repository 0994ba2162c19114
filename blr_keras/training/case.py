"""One input of a run. Nothing here needs TensorFlow."""

import dataclasses
import hashlib
import weakref
from collections.abc import Callable, Iterable

from blr_keras import data, evaluation

_digests = weakref.WeakKeyDictionary[data.Source, str]()


@dataclasses.dataclass(frozen=True)
class Case:
    """An image with its geometry, and perhaps labels.

    Attributes:
        name: What its results are called.
        source: The image and its geometry.
        labels: What to train on. In a folder of inputs, they may have no slices.
        open_ground_truth: Opens the masks to score against, if there are any. Only the results
            writer calls it.
        ct_channels: The channels that are said to be CT.
        unlabelled_id: The id that marked unlabelled voxels in its files, if one was given.
    """

    name: str
    source: data.Source
    labels: data.Labels
    open_ground_truth: Callable[..., evaluation.GroundTruth] | None = None
    ct_channels: tuple[int, ...] = ()
    unlabelled_id: int | None = None

    @property
    def is_fully_labelled(self) -> bool:
        """Whether every voxel has a label, so that nothing is left to predict."""
        has_every_slice = len(self.labels.slices) == self.source.shape[self.labels.axis]
        return has_every_slice and all(mask.min() >= 0 for mask in self.labels.slices.values())


def digest_sources(sources: Iterable[data.Source]) -> str:
    """Returns a digest of the decoded values. Decoding also finds any damaged file.

    A run asks several times, so a source that has been digested alone is not decoded again.
    """
    first, *others = sources
    if not others and first in _digests:
        return _digests[first]
    digest = hashlib.sha256()
    for source in (first, *others):
        for frame in source.frames():
            digest.update(frame.data)
    return digest.hexdigest() if others else _digests.setdefault(first, digest.hexdigest())
