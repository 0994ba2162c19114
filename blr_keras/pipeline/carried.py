"""Labels carried to every slice by another way than the network, and how to weigh them."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from blr_keras.pipeline.spool import Spool

_USUAL_ERROR, _LEAST_ERROR = 0.1, 0.005


@dataclasses.dataclass(frozen=True)
class CarriedLabels:
    """What one way of carrying labels, such as interpolation, says of every slice.

    Attributes:
        logits: `(slices, height, width, classes)`, at any size.
        errors: For each slice, the 1 - J that validation lets one expect of them. It is infinite
            where they say nothing, and NaN where they are to count as much as the network.
        most_share: The most that a result gives them of their weight and the network's together.
    """

    logits: Spool
    errors: np.ndarray
    most_share: float = 1.0


def weigh(network_error: float | None, carried: Sequence[CarriedLabels]) -> np.ndarray:
    """Returns the weights of each of `carried` by slice. The network gets what they leave of 1.

    They go by the inverse cube of the errors, so one that is clearly the best decides alone.
    """
    ours = max(_USUAL_ERROR if network_error is None else network_error, _LEAST_ERROR)
    errors = np.array([np.where(np.isnan(each.errors), ours, each.errors) for each in carried])
    relative = (ours / np.maximum(errors, 1e-6)) ** 3
    return relative / (1 + relative.sum(axis=0))


def limit_shares(weights: np.ndarray, carried: Sequence[CarriedLabels]) -> np.ndarray:
    """Returns `weights` with each kept to its `most_share`. The network gets the excess."""
    with_network = weights + 1 - weights.sum(axis=0)
    return np.minimum(weights, np.array([[each.most_share] for each in carried]) * with_network)
