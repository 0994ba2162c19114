"""All that `train` saves beside the coarse network, inside the same `.keras` file."""

import dataclasses
from typing import Any, Self

import keras
import tensorflow as tf

from blr_keras.data import LabelMap
from blr_keras.imaging import resample
from blr_keras.imaging.features import PretrainedFeatures
from blr_keras.layers import saving
from blr_keras.models.segmenter import Segmenter
from blr_keras.ops import graph
from blr_keras.pipeline import scene
from blr_keras.pipeline.grid import Grid

_LATER_GRID = (
    "ranges",
    "shrink",
    "orientation",
    "spacing",
    "flow_area",
)  # What format 1 does not have.


@saving.register
@dataclasses.dataclass(frozen=True, eq=False)
class SavedPipeline:
    """How a raw volume reaches the network, and what becomes of the network's answer.

    Attributes:
        label_map: The user's ids and mask colours.
        views, mirror: As for `Coarse`.
        follows_motion: Whether a prediction follows the motion between slices.
        follows_edges: Whether it is enlarged along the edges of the full-size slices.
        fine: The fine stage's network.
        expected_error: The 1 - J to expect of all these on an unlabelled slice, if that is known.
    """

    grid: Grid
    label_map: LabelMap
    views: int = 1
    mirror: bool = False
    follows_motion: bool = False
    follows_edges: bool = False
    features: PretrainedFeatures | None = None
    fine: Segmenter | None = None
    expected_error: float | None = None

    @classmethod
    def of(cls, model: Segmenter) -> "SavedPipeline":
        """The model's own or, for one that `train` did not make, the plainest."""
        if isinstance(model.pipeline, SavedPipeline):
            return model.pipeline
        ids = tuple(range(model.architecture.num_classes))
        return cls(Grid(standardize=model.standardize), LabelMap(ids))

    def around(self, network: Segmenter) -> Segmenter:
        """One float32 model for raw volumes, with this pipeline and that network's weights."""
        return _copy(network, network.lift.kernel.shape[0] - self.added_channels, pipeline=self)

    @property
    def layers(self) -> list[keras.Layer]:
        return [layer for layer in (self.features, self.fine) if layer]

    @property
    def added_channels(self) -> int:
        return len(self.label_map.ids) if self.features else 0

    def prepare(self, volume: tf.Tensor) -> tf.Tensor:
        return scene.of_tensor(volume, self.grid).with_features(self.features).working.whole()

    def restore(self, logits: tf.Tensor, volume: tf.Tensor) -> tf.Tensor:
        """From the grid to the size and axes of `volume`."""
        if any(factor != 1 for factor in self.grid.shrink):
            return resample.resize(logits, graph.shape_of(volume)[1:4])
        if self.grid.size:
            plane = self.grid.slices_first(graph.shape_of(volume)[1:4])[1:]
            logits = resample.resize(logits, (None, *plane))
        return resample.move_axis(logits, 0, self.grid.axis)

    def get_config(self) -> dict[str, Any]:
        axis, size = self.grid.axis, self.grid.size
        usage = {
            "standardize": self.grid.standardize,
            "slice_axis": axis,
            "working_size": (*size[:axis], None, *size[axis:]) if size else (),
            "grid": {name: getattr(self.grid, name) for name in _LATER_GRID},
            "views": self.views,
            "mirror": self.mirror,
            "follows_motion": self.follows_motion,
            "follows_edges": self.follows_edges,
            "expected_error": self.expected_error,
            "fine": self.fine and keras.saving.serialize_keras_object(self.fine),
            "coding": self.label_map.to_config(),
        }
        return {"usage": usage, "features": self.features and self.features.get_config()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        usage, features = dict(config["usage"]), config["features"]
        fine = usage.pop("fine", None)
        size = tuple(filter(None, usage.pop("working_size"))) or None
        later = {name: _tuples(value) for name, value in usage.pop("grid", {}).items()}
        return cls(
            Grid(usage.pop("slice_axis"), size, usage.pop("standardize"), **later),
            LabelMap.from_config(usage.pop("coding")),
            fine=fine and keras.saving.deserialize_keras_object(fine),
            features=features and PretrainedFeatures.from_config(features),
            **usage,
        )


def bare_network(model: Segmenter) -> Segmenter:
    """A copy of the model's network alone, which takes prepared volumes."""
    return _copy(model, model.lift.kernel.shape[0], standardize=False)


def frozen(network: Segmenter) -> Segmenter:
    """A float32 copy that neither `fit` nor `AdaptiveRank` changes, for a later stage."""
    copy = _copy(network, network.lift.kernel.shape[0], standardize=False, trainable=False)
    copy.name = "fine"
    return copy


def copy_weights(source: Segmenter, target: Segmenter) -> None:
    """Copies the network's weights, whatever pipeline either model has."""
    for name in ("lift", "stack", "head"):
        getattr(target, name).set_weights(getattr(source, name).get_weights())


def _copy(model: Segmenter, channels: int, **options: Any) -> Segmenter:
    design = dataclasses.asdict(model.architecture)
    copy = Segmenter(**design, **options, dtype="float32", name="segmenter")
    copy.build((None,) * (model.input_spec.ndim - 1) + (channels,))
    copy_weights(model, copy)
    return copy


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list | tuple) else value
