"""Which stages a model's prediction has, and running them in a row."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

from blr_keras.data import Labels
from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline.carried import CarriedLabels
from blr_keras.pipeline.coarse import Coarse
from blr_keras.pipeline.saved import SavedPipeline, copy_network
from blr_keras.pipeline.scene import Scene
from blr_keras.pipeline.slices import S
from blr_keras.pipeline.stages import upsample
from blr_keras.pipeline.stages.enforce_labels import EnforceLabels
from blr_keras.pipeline.stages.mix import MixCarriedLabels
from blr_keras.pipeline.stages.propagate import Propagate
from blr_keras.pipeline.stages.refine import RefineBoundaries
from blr_keras.pipeline.stages.track import Track


class Stage(Protocol):
    def __call__(self, earlier: Any, scene: Scene, /) -> Any:
        """Returns slices of class probabilities, from the `Slices` of the stage before.

        The first stage gets `scene.network_input`.
        """


class StageBuilder:
    """Lists a model's stages for any number of inputs, and traces its coarse network only once."""

    def __init__(self, model: Segmenter) -> None:
        self._saved = saved = SavedPipeline.of(model)
        stride = model.architecture.total_stride()
        self._coarse = Coarse(copy_network(model), stride, saved.augmentations, saved.mirror)

    def build(
        self,
        axis: int = 0,
        windows: Callable[[Coarse, Any], Any] = Coarse.predict,
        labels: Labels | None = None,
        propagates: bool = False,
        carried: Sequence[CarriedLabels] = (),
    ) -> dict[str, Stage]:
        """Returns the stages by name, in order.

        With only `axis`, all are TensorFlow graphs, and can be exported.

        Args:
            axis: The input's axis whose slices the last stage gives. Any labels are on it.
            windows: Runs the coarse stage on a volume, such as `Windows.predict`.
            labels: Any that the input has, in the model's classes.
            propagates: Whether to propagate results and labels from slice to slice.
            carried: The labels as other ways have carried them to every slice.
        """
        saved = self._saved
        stages: dict[str, Stage] = {"coarse": lambda x, _: windows(self._coarse, x)}
        if propagates:
            stages |= build_propagation(labels, saved.expected_error, saved.tracks)
        if saved.upsamples_along_edges:
            stages["upsample"] = upsample.along_edges
        elif saved.grid.size:
            stages["upsample"] = upsample.linearly
        if saved.boundary_network:
            stages["refine"] = RefineBoundaries(saved.boundary_network, saved.mirror)
        if carried:
            stages["mix"] = MixCarriedLabels(carried, saved.expected_error)
        stages["regrid"] = lambda x, scene: scene.regridding.to_input(x, axis)
        if labels:
            stages["enforce labels"] = EnforceLabels(labels)
        return stages


def build_propagation(labels: Labels | None, error: float | None, tracks: bool) -> dict[str, Stage]:
    """Returns the stages that carry results and labels from slice to slice, by name.

    Args:
        labels: Any that the input has.
        error: The 1 - J to expect of the network, if it is known.
        tracks: Whether to weigh the votes by that error and by each part's width, and to track the
            labelled objects. Otherwise all votes are fixed.
    """
    if not tracks:
        return {"propagate": Propagate(labels)}
    propagate = Propagate(labels, error, spares_thin_parts=True)
    return {"propagate": propagate, **({"track": Track(labels)} if labels else {})}


def run(stages: Mapping[str, Stage], scene: Scene[S], start: S | None = None) -> S:
    """Feeds each stage the result of the one before, and returns the last one's.

    The first stage gets `start`, or else the scene's input for the network.
    """
    slices = scene.network_input if start is None else start
    for stage in stages.values():
        slices = stage(slices, scene)
    return slices
