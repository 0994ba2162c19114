"""How good a run expects its masks to be, from its own labels alone."""

import dataclasses
import math

# Ratio of the final error to the validation error after the first phase.
_FINAL_ERROR_RATIO = 0.3
_MOST_GAIN = 3  # The final J is at most this many times the validation J.
# The range, as distances in log odds below and above the expected J. `docs/accuracy.md` has the
# runs that it covers.
_BELOW, _ABOVE = 1.0, 0.9
_FAILURE = 0.25  # Of the expected error. It lets the range of a poor run reach down to 0.
_SURE = 0.995


@dataclasses.dataclass(frozen=True)
class ExpectedJ:
    """The mean J to expect on unlabelled slices, and a range that holds it nine times in ten."""

    value: float

    @property
    def range(self) -> tuple[float, float]:
        """The lowest and the highest J to expect."""
        j = min(max(self.value, 1 - _SURE), _SURE)
        log_odds = math.log(j / (1 - j))
        low, high = (1 / (1 + math.exp(-log_odds - step)) for step in (-_BELOW, _ABOVE))
        low = max(0.0, min(low, j - _FAILURE * (1 - j)))
        return math.floor(100 * low) / 100, math.ceil(100 * high) / 100

    def describe(self) -> str:
        """Returns such as "expect a J of 0.85 to 0.96"."""
        return "expect a J of {:.2f} to {:.2f}".format(*self.range)


def estimate_error(validation_j: float, training_j: float) -> float:
    """Returns the 1 - J to expect of the networks' stages on an unlabelled slice.

    Args:
        validation_j: That of the coarse network on the validation slices, after the first phase.
            The rest of the training and the later stages take away most of its error,
            unless it has learnt next to nothing.
        training_j: That of the finished network on labelled slices. The later stages make up for
            a little that it misses there, but not for much.
    """
    usual = _FINAL_ERROR_RATIO * (1 - validation_j)
    return max(usual, 1 - _MOST_GAIN * validation_j, (1 - training_j) ** 1.5)
