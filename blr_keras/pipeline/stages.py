"""Which stages a model's prediction has, and running them in a row."""

from collections.abc import Mapping
from typing import Any, Protocol

from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline import enlarge
from blr_keras.pipeline.coarse import Coarse
from blr_keras.pipeline.saved import SavedPipeline, bare_network
from blr_keras.pipeline.scene import S, Scene
from blr_keras.pipeline.slices import ONE_SLICE, Window
from blr_keras.pipeline.steady import steady


class Stage(Protocol):
    def __call__(self, earlier: Any, scene: Scene, /) -> Any:
        """Slices of class probabilities, from the last stage's. The first gets `scene.working`."""


def of_model(model: Segmenter, window: Window = ONE_SLICE) -> dict[str, Stage]:
    """The stages by name, in order. The last gives the input's own size."""
    saved, cell = SavedPipeline.of(model), model.architecture.cell()
    stages: dict[str, Stage] = {
        "coarse": Coarse(bare_network(model), cell, saved.views, saved.mirror, window)
    }
    if saved.follows_motion:
        stages["steady"] = steady
    stages["enlarge"] = enlarge.along_edges if saved.follows_edges else enlarge.linearly
    return stages


def run(stages: Mapping[str, Stage], scene: Scene[S]) -> list[S]:
    """What each stage gives."""
    results = [scene.working]
    for stage in stages.values():
        results.append(stage(results[-1], scene))
    return results[1:]
