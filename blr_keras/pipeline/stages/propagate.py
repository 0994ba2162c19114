"""The propagation stage: every slice votes on all the others, along the optical flow.

A vote fades with each step, and at once where the flow has no confidence: at an occlusion, or at a
cut. A label counts for many votes, which is what keeps look-alike objects apart.
"""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from blr_keras.data import Labels
from blr_keras.imaging import planes
from blr_keras.pipeline.carried import CarriedLabels, assume_error
from blr_keras.pipeline.motion import Motion
from blr_keras.pipeline.scene import Scene
from blr_keras.pipeline.slices import Stream
from blr_keras.pipeline.spool import Spool

_DECAY = 0.95
_LABEL_VOTES = 30
_OWN_VOTES = 3  # On its own slice. With fewer, errors of the flow wear small objects away.
_LEAST_OUTLINE_WEIGHT = 0.1


@dataclasses.dataclass(frozen=True)
class Propagate:
    """Averages each slice's probabilities with those that the flow brings from the others.

    Attributes:
        labels: They vote too. Without them, the stage only steadies the masks over time.
        outline_weight: The fraction of a label's votes that count on where the background ends.
            On which object a pixel belongs to, all of them count.
    """

    labels: Labels | None = None
    outline_weight: float = 1.0

    def __call__(self, probabilities: Stream, scene: Scene[Stream]) -> Stream:
        motion, small = scene.motion, probabilities.cached().stored()
        from_later = Spool(self._sweep(reversed(small), motion, backwards=True))
        parts = zip(small, self._sweep(small, motion), reversed(from_later), strict=True)
        found = (self._count(planes.resize(own, motion.plane), a + b) for own, a, b in parts)
        return Stream.of(Spool(found))

    def _sweep(
        self, slices: Iterable[np.ndarray], motion: Motion, backwards: bool = False
    ) -> Iterator[np.ndarray]:
        """Yields the votes that reach each slice from those before it.

        Their channels are the network's votes for each class, and then the labels'.
        """
        labelled = self.labels.slices if self.labels else {}
        passed_on = np.zeros(0)
        for small, (index, link) in zip(slices, motion.sweep(backwards), strict=True):
            own = planes.resize(small, motion.plane)
            drawn = np.zeros_like(own)
            if index in labelled:
                one_hot = labelled[index][..., None] == np.arange(own.shape[-1])
                drawn = _LABEL_VOTES * planes.resize(one_hot, motion.plane)
            cast = np.concatenate([own, drawn], axis=-1)
            arrived = _DECAY * link.confidence * link.warp(passed_on) if link else 0 * cast
            yield arrived
            passed_on = arrived + cast

    def _count(self, own: np.ndarray, arrived: np.ndarray) -> np.ndarray:
        """Returns a slice's probabilities, from its own and the votes that have reached it."""
        of_network, of_labels = np.split(arrived, 2, axis=-1)
        of_network = of_network + _OWN_VOTES * own
        on_outline = of_network + self.outline_weight * of_labels
        background = on_outline[..., :1] / planes.channel_sum(on_outline)
        objects = (of_network + of_labels)[..., 1:] + 1e-12
        objects *= (1 - background) / planes.channel_sum(objects)
        return np.concatenate([background, objects], axis=-1)


def weigh_outlines(network_error: float | None, interpolated: CarriedLabels) -> float:
    """Returns `Propagate.outline_weight`: the ratio of the network's error to the outlines'.

    Where outlines change though their texture does not, labels would hold them back.
    """
    if (interpolated.errors == 1).all():  # A single mask cannot be validated.
        return 1.0
    ratio = assume_error(network_error) / max(float(interpolated.errors.mean()), 1e-6)
    return min(1.0, max(_LEAST_OUTLINE_WEIGHT, ratio**2))
