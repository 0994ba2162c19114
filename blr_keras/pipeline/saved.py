"""All that `train` saves beside the coarse network, inside the same `.keras` file."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from blr_keras.data import LabelMap
from blr_keras.imaging.pretrained.features import PretrainedFeatures
from blr_keras.layers import saving
from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline import scene
from blr_keras.pipeline.coarse import Coarse
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.regrid import Regridding
from blr_keras.pipeline.slices import InGraph, S, Stream
from blr_keras.pipeline.windows import Windows

# From the keys of a saved file, which never change, to the fields that they fill. A key that an
# earlier format lacks leaves its field at the default.
_GRID_FIELDS = {
    "ranges": "ranges",
    "shrink": "downsampling",
    "orientation": "orientation",
    "spacing": "spacing",
    "unit": "unit",
    "flow_area": "flow_area",
}
_PLAIN_FIELDS = {
    "views": "augmentations",
    "mirror": "mirror",
    "follows_motion": "propagates",
    "tracks": "tracks",
    "follows_edges": "upsamples_along_edges",
    "expected_error": "expected_error",
    "trained_on": "trained_on",
    "speck_sizes": "speck_sizes",
}


@saving.register
@dataclasses.dataclass(frozen=True, eq=False)
class SavedPipeline:
    """How a raw volume reaches the network, and what becomes of the network's answer.

    Attributes:
        grid: Where the network works.
        label_map: The user's ids and mask colours.
        augmentations, mirror: The test-time augmentation, as for `Coarse`.
        propagates: Whether a prediction propagates its results from slice to slice.
        tracks: Whether it then also tracks the labelled objects: see `stages.build_propagation`.
            Models of formats 1 and 2 do not, and so give the masks that they gave.
        upsamples_along_edges: Whether upsampling follows the edges of the full-size slices.
        features: Any pretrained features that the network takes as further channels.
        boundary_network: The network that refines the boundaries at full size, if there is one.
        expected_error: The 1 - J to expect of all these on an unlabelled slice, if that is known.
        trained_on: The labelled slices of each input that it has learnt from, by a digest of that
            input. Models of formats 1 and 2 do not say.
        speck_sizes: What `clean_up.learn_sizes` found in its labels, for inputs that have none.
            Models of formats 1 and 2 have nothing, and remove no specks from those.
    """

    grid: Grid
    label_map: LabelMap
    augmentations: int = 1
    mirror: bool = False
    propagates: bool = False
    tracks: bool = False
    upsamples_along_edges: bool = False
    features: PretrainedFeatures | None = None
    boundary_network: Segmenter | None = None
    expected_error: float | None = None
    trained_on: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    speck_sizes: dict[str, Any] | None = None

    @classmethod
    def of(cls, model: Segmenter) -> "SavedPipeline":
        """Returns the model's own pipeline, or the plainest for one that `train` did not make."""
        if isinstance(model.pipeline, SavedPipeline):
            return model.pipeline
        ids = tuple(range(model.architecture.num_classes))
        return cls(Grid(standardize=model.standardize), LabelMap(ids))

    def wrap(self, network: Segmenter) -> Segmenter:
        """Returns a float32 model for raw volumes, with this pipeline and the network's weights."""
        return _copy(network, network.lift.kernel.shape[0] - self.added_channels, pipeline=self)

    @property
    def layers(self) -> list[keras.Layer]:
        """Those whose weights are saved with the coarse network's."""
        return [layer for layer in (self.features, self.boundary_network) if layer]

    @property
    def added_channels(self) -> int:
        """How many more channels the network takes than a raw volume has."""
        return len(self.label_map.ids) if self.features else 0

    def prepare(self, volume: tf.Tensor) -> tf.Tensor:
        """Turns raw volumes into the network's input, when the Keras model is called."""
        prepared = scene.from_tensor(volume, self.grid).with_features(self.features)
        return prepared.network_input.whole()

    def restore(self, logits: tf.Tensor, volume: tf.Tensor) -> tf.Tensor:
        """Brings the network's logits back to the size and axes of `volume`."""
        return self._to_input(InGraph(logits), Regridding.for_tensor(volume, self.grid)).whole()

    def stream_logits(
        self, model: Segmenter, sizes: Sequence[int], frames: Callable[[], Iterable[np.ndarray]]
    ) -> Iterator[np.ndarray]:
        """Yields frame by frame what calling the model on a volume of `sizes` would return."""
        prepared = scene.from_frames(Stream(sizes[0], frames), sizes, self.grid)
        network = Coarse(copy_network(model), model.architecture.total_stride(), softmax=False)
        logits = Windows().predict(network, prepared.with_features(self.features).network_input)
        return iter(self._to_input(logits, prepared.regridding))

    def _to_input(self, logits: S, regridding: Regridding) -> S:
        if self.grid.size:
            logits = logits.resized(regridding.shape[1:])
        return regridding.to_input(logits, axis=0)

    def get_config(self) -> dict[str, Any]:
        axis, size, boundaries = self.grid.axis, self.grid.size, self.boundary_network
        usage = {
            "standardize": self.grid.standardize,
            "slice_axis": axis,
            "working_size": (*size[:axis], None, *size[axis:]) if size else (),
            "grid": {key: getattr(self.grid, field) for key, field in _GRID_FIELDS.items()},
            **{key: getattr(self, field) for key, field in _PLAIN_FIELDS.items()},
            "fine": boundaries and keras.saving.serialize_keras_object(boundaries),
            "coding": self.label_map.to_config(),
        }
        return {"usage": usage, "features": self.features and self.features.get_config()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        usage, features = config["usage"], config["features"]
        size, boundaries = tuple(filter(None, usage["working_size"])) or None, usage.get("fine")
        grid = {_GRID_FIELDS[key]: _to_tuples(x) for key, x in usage.get("grid", {}).items()}
        return cls(
            Grid(usage["slice_axis"], size, usage["standardize"], **grid),
            LabelMap.from_config(usage["coding"]),
            features=features and PretrainedFeatures.from_config(features),
            boundary_network=boundaries and keras.saving.deserialize_keras_object(boundaries),
            **{field: usage[key] for key, field in _PLAIN_FIELDS.items() if key in usage},
        )


def copy_network(model: Segmenter) -> Segmenter:
    """Returns a float32 copy of the model's network alone, which takes prepared volumes."""
    return _copy(model, model.lift.kernel.shape[0], standardize=False)


def freeze(network: Segmenter) -> Segmenter:
    """Returns a float32 copy that neither `fit` nor `AdaptiveRank` changes, for a later stage."""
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


def _to_tuples(value: Any) -> Any:
    return tuple(map(_to_tuples, value)) if isinstance(value, list | tuple) else value
