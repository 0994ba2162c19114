"""The stage that mixes the labelled slices' interpolated outlines into the probabilities."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from blr_keras.data import Labels
from blr_keras.imaging import planes
from blr_keras.pipeline import outlines
from blr_keras.pipeline.motion import Motion
from blr_keras.pipeline.scene import Scene
from blr_keras.pipeline.slices import Stream

_USUAL_ERROR, _LEAST_ERROR = 0.1, 0.005
_LEAST_WEIGHT = 0.02  # Below it, a slice is left as it is.


@dataclasses.dataclass(frozen=True)
class InterpolateLabels:
    """Weighs the outlines by how much better than the earlier stages they do in validation.

    Attributes:
        labels: They must have a whole slice.
        error: The 1 - J to expect of the earlier stages, if it is known.
    """

    labels: Labels
    error: float | None = None
    _cache: dict[Motion, outlines.Interpolation] = dataclasses.field(
        default_factory=dict, init=False
    )

    def __call__(self, probabilities: Stream, scene: Scene[Stream]) -> Stream:
        interpolation = self._interpolate(scene)
        ours = max(_USUAL_ERROR if self.error is None else self.error, _LEAST_ERROR)
        weights = ours**3 / (ours**3 + interpolation.errors**3)

        def slices() -> Iterator[np.ndarray]:
            for index, (plane, weight) in enumerate(zip(probabilities, weights, strict=True)):
                if weight > _LEAST_WEIGHT:
                    distances = interpolation.distances[index : index + 1][0]
                    interpolated = planes.softmax(planes.resize(distances, plane.shape[:2]))
                    plane = float(1 - weight) * plane + float(weight) * interpolated
                yield plane

        return Stream(len(probabilities), slices)

    def expected_errors(self, scene: Scene[Stream]) -> np.ndarray | None:
        """Returns for each slice the 1 - J to expect after this stage."""
        if self.error is None:
            return None
        return np.minimum(self.error, self._interpolate(scene).errors)

    def _interpolate(self, scene: Scene[Stream]) -> outlines.Interpolation:
        if scene.motion not in self._cache:
            self._cache[scene.motion] = outlines.interpolate_best(self.labels, scene.motion)
        return self._cache[scene.motion]
