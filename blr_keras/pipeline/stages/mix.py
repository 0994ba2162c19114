"""The stage that mixes carried labels, such as interpolated ones, into the probabilities."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from blr_keras.imaging import planes
from blr_keras.pipeline.carried import CarriedLabels, limit_shares, weigh
from blr_keras.pipeline.scene import Scene
from blr_keras.pipeline.slices import Stream

LEAST_WEIGHT = 0.02  # Below it, carried labels are left out of a slice.


@dataclasses.dataclass(frozen=True)
class MixCarriedLabels:
    """Weighs them by how much better than the earlier stages they do in validation.

    Attributes:
        carried: At least one way's.
        error: The 1 - J to expect of the earlier stages, if it is known.
        is_result: False for pseudo-labels, from which the network has yet to learn. No share is
            limited in those.
    """

    carried: Sequence[CarriedLabels]
    error: float | None = None
    is_result: bool = True

    def __call__(self, probabilities: Stream, scene: Scene[Stream]) -> Stream:
        weights = weigh(self.error, self.carried)
        if self.is_result:
            weights = limit_shares(weights, self.carried)
        weights[weights <= LEAST_WEIGHT] = 0

        def slices() -> Iterator[np.ndarray]:
            for index, plane in enumerate(probabilities):
                plane = float(1 - weights[:, index].sum()) * plane
                for each, weight in zip(self.carried, weights[:, index], strict=True):
                    if weight:
                        logits = planes.resize(each.logits[index : index + 1][0], plane.shape[:2])
                        plane += float(weight) * planes.softmax(logits)
                yield plane

        return Stream(len(probabilities), slices)
