"""Which stages a model's prediction has, and running them in a row."""

from collections.abc import Mapping
from typing import Any, Protocol

from blr_keras.data import Labels
from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline.saved import SavedPipeline, bare_network
from blr_keras.pipeline.scene import S, Scene
from blr_keras.pipeline.slices import ONE_SLICE, Window
from blr_keras.pipeline.stages import enlarge
from blr_keras.pipeline.stages.coarse import Coarse
from blr_keras.pipeline.stages.fine import Fine
from blr_keras.pipeline.stages.follow import Follow
from blr_keras.pipeline.stages.tie import Pin, Tie


class Stage(Protocol):
    def __call__(self, earlier: Any, scene: Scene, /) -> Any:
        """Slices of class probabilities, from the last stage's. The first gets `scene.working`."""


def of_model(
    model: Segmenter,
    window: Window = ONE_SLICE,
    labels: Labels | None = None,
    follows: bool = False,
    coarse: Coarse | None = None,
) -> dict[str, Stage]:
    """The stages by name, in order. The last gives the input's own size.

    Without `labels` and `follows`, all are TensorFlow graphs, and can be exported. `coarse` is the
    model's, if an earlier input has traced it.
    """
    saved, coarse = SavedPipeline.of(model), coarse or coarse_of(model)
    stages: dict[str, Stage] = {"coarse": lambda volume, _: coarse.in_windows(volume, window)}
    if follows:
        stages["follow"] = Follow(labels)
    stages["enlarge"] = enlarge.along_edges if saved.follows_edges else enlarge.linearly
    if saved.fine:
        stages["fine"] = Fine(saved.fine, saved.mirror)
    if labels and follows and labels.whole:
        stages["tie"] = Tie(labels, saved.expected_error)
    if labels:
        stages["pin"] = Pin(labels)
    return stages


def coarse_of(model: Segmenter) -> Coarse:
    saved = SavedPipeline.of(model)
    return Coarse(bare_network(model), model.architecture.total_stride(), saved.views, saved.mirror)


def run(stages: Mapping[str, Stage], scene: Scene[S]) -> S:
    slices = scene.working
    for stage in stages.values():
        slices = stage(slices, scene)
    return slices
