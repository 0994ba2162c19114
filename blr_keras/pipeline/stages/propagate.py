"""The propagation stage: every slice votes on all the others, along the optical flow.

A vote fades with each step, and at once where the flow has no confidence: at an occlusion, or at a
cut. A label counts for many votes, which is what keeps look-alike objects apart.
"""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from blr_keras.data import Labels
from blr_keras.imaging import planes
from blr_keras.pipeline.motion import Motion
from blr_keras.pipeline.scene import Scene
from blr_keras.pipeline.slices import Stream
from blr_keras.pipeline.spool import Spool

_DECAY = 0.95
_LABEL_VOTES = 30
_OWN_VOTES = 3  # On its own slice. With fewer, errors of the flow wear small objects away.


@dataclasses.dataclass(frozen=True)
class Propagate:
    """Averages each slice's probabilities with those that the flow brings from the others.

    Attributes:
        labels: They vote too. Without them, the stage only steadies the masks over time.
    """

    labels: Labels | None = None

    def __call__(self, probabilities: Stream, scene: Scene[Stream]) -> Stream:
        motion, small = scene.motion, probabilities.cached().stored()
        from_later = Spool(self._sweep(reversed(small), motion, backwards=True))
        parts = zip(small, self._sweep(small, motion), reversed(from_later), strict=True)
        totals = (_OWN_VOTES * planes.resize(own, motion.plane) + a + b for own, a, b in parts)
        return Stream.of(Spool(total / planes.channel_sum(total) for total in totals))

    def _sweep(
        self, slices: Iterable[np.ndarray], motion: Motion, backwards: bool = False
    ) -> Iterator[np.ndarray]:
        """Yields the votes that reach each slice from those before it."""
        labelled = self.labels.slices if self.labels else {}
        passed_on = np.zeros(0)
        for small, (index, link) in zip(slices, motion.sweep(backwards), strict=True):
            own = planes.resize(small, motion.plane)
            arrived = (
                _DECAY * link.confidence * link.warp(passed_on) if link else np.zeros_like(own)
            )
            yield arrived
            passed_on = arrived + own
            if index in labelled:
                drawn = labelled[index][..., None] == np.arange(own.shape[-1])
                passed_on += _LABEL_VOTES * planes.resize(drawn, motion.plane)
