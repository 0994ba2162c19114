"""The stage that gives the user's labelled voxels back exactly as they were drawn."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from blr_keras.data import Labels
from blr_keras.pipeline.scene import Scene
from blr_keras.pipeline.slices import Stream


@dataclasses.dataclass(frozen=True)
class EnforceLabels:
    """Gives each labelled voxel probability 1 for its class. Slices are of the labels' axis."""

    labels: Labels

    def __call__(self, probabilities: Stream, scene: Scene[Stream]) -> Stream:
        def slices() -> Iterator[np.ndarray]:
            for index, plane in enumerate(probabilities):
                if index in self.labels.slices:
                    mask = self.labels.slices[index][..., None]
                    plane = np.where(mask >= 0, mask == np.arange(plane.shape[-1]), plane)
                yield plane

        return Stream(len(probabilities), slices)
