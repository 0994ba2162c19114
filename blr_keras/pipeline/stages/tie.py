"""The stages that tie full-size probabilities to the user's labels."""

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
_LEAST_SHARE = 0.02


@dataclasses.dataclass(frozen=True)
class Tie:
    """Mixes in the carried outlines, as far as they find left-out labels better than the networks.

    Attributes:
        error: The 1 - J to expect of the earlier stages, if it is known.
    """

    labels: Labels
    error: float | None = None
    _found: dict[Motion, outlines.Carried] = dataclasses.field(default_factory=dict, init=False)

    def __call__(self, probabilities: Stream, scene: Scene[Stream]) -> Stream:
        shares = self._shares(scene)

        def slices() -> Iterator[np.ndarray]:
            for index, (plane, share) in enumerate(zip(probabilities, shares, strict=True)):
                if share > _LEAST_SHARE:
                    distances = self._carried(scene).distances[index : index + 1][0]
                    carried = planes.softmax(planes.resize(distances, plane.shape[:2]))
                    plane = float(1 - share) * plane + float(share) * carried
                yield plane

        return Stream(len(probabilities), slices)

    def expected_errors(self, scene: Scene[Stream]) -> np.ndarray | None:
        """For each slice, the 1 - J to expect after this stage."""
        if self.error is None:
            return None
        return np.minimum(self.error, self._carried(scene).errors)

    def _shares(self, scene: Scene[Stream]) -> np.ndarray:
        ours = max(_USUAL_ERROR if self.error is None else self.error, _LEAST_ERROR)
        return ours**3 / (ours**3 + self._carried(scene).errors ** 3)

    def _carried(self, scene: Scene[Stream]) -> outlines.Carried:
        if scene.motion not in self._found:
            self._found[scene.motion] = outlines.carry_best(self.labels, scene.motion)
        return self._found[scene.motion]


@dataclasses.dataclass(frozen=True)
class Pin:
    """Gives labelled voxels back exactly as they were drawn."""

    labels: Labels

    def __call__(self, probabilities: Stream, scene: Scene[Stream]) -> Stream:
        def slices() -> Iterator[np.ndarray]:
            for index, plane in enumerate(probabilities):
                if index in self.labels.slices:
                    mask = self.labels.slices[index][..., None]
                    plane = np.where(mask >= 0, mask == np.arange(plane.shape[-1]), plane)
                yield plane

        return Stream(len(probabilities), slices)
