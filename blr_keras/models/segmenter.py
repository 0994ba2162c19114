"""The segmentation model: a raw volume in, logits out."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol, Self

import keras
import tensorflow as tf

from blr_keras.layers import arguments, saving
from blr_keras.models.lift import Lift
from blr_keras.models.reversible_net import ReversibleNet

# A `Segmenter` has logits for each voxel of its input, and an `architecture` that describes it.
_NOT_TAKEN = ("output_channels", "blocks", "collapse_axes", "upscale")


class Surroundings(Protocol):
    """The pre- and post-processing that is saved with a network: see `pipeline/saved.py`."""

    @property
    def layers(self) -> Sequence[keras.Layer]:
        """The layers whose weights are saved with the network's."""

    @property
    def added_channels(self) -> int: ...

    def prepare(self, volume: tf.Tensor) -> tf.Tensor: ...

    def restore(self, logits: tf.Tensor, volume: tf.Tensor) -> tf.Tensor: ...

    def stream_logits(self, model: Any, sizes: Sequence[int], frames: Any) -> Iterator[Any]: ...

    def get_config(self) -> dict[str, Any]: ...


@saving.register
class Segmenter(ReversibleNet):
    """Maps `(batch, *spatial, channels)` of any size, type and scale to logits for each voxel.

    It is the `ReversibleNet` that standardises each example, and whose output has the size of its
    input. The defaults give the paper's network.

    Args:
        num_classes: The number of logits for each voxel. A single one is that of class 1 against 0.
        rank: The block rank at the coarse levels.
        standardize: False takes the input's values as they are, as crops of one volume need.
        pipeline: What `blr-keras train` saves beside the network. It then prepares the input, in
            place of `standardize`. Leave it out in your own models.
        **kwargs: As for `ReversibleNet`: `max_rank`, `levels` (which must end at 0), `gradient`,
            `width`, `kernel_size`, `axes`, `transform`, `step_size`, `block`, `activation`,
            `kernel_regularizer` and `padding_value`.

    >>> Segmenter(num_classes=3, rank=4, levels=[0, 1, 0])(tf.zeros([1, 5, 9, 7, 1])).shape
    TensorShape([1, 5, 9, 7, 3])
    """

    def __init__(
        self,
        num_classes: int = 2,
        rank: int = 8,
        *,
        standardize: bool = True,
        pipeline: Surroundings | None = None,
        **kwargs: Any,
    ) -> None:
        for name in kwargs.keys() & _NOT_TAKEN:
            raise ValueError(
                f"Segmenter takes no `{name}`. Use ReversibleNet(..., standardize=True)."
            )
        num_classes = arguments.integer("num_classes", num_classes)
        super().__init__(num_classes, rank, standardize=standardize, **kwargs)
        if self._design.levels[-1] != 0:
            raise ValueError(
                "`levels` must end at 0, the input's own size. For a coarser output, use "
                f"ReversibleNet. Received: {self._design.levels}"
            )
        self.pipeline = pipeline
        self._pipeline_layers = list(pipeline.layers) if pipeline else []

    @tf.autograph.experimental.do_not_convert
    def call(self, volume: tf.Tensor) -> tf.Tensor:
        if not self.pipeline:
            return super().call(volume)
        x = tf.cast(volume, self.variable_dtype)
        logits = self._network(self.pipeline.prepare(x), Lift(self.lift, False, None))
        return self.pipeline.restore(logits, x)

    def get_config(self) -> dict[str, Any]:
        config = super().get_config()
        config["num_classes"] = config["output_channels"]
        config["usage"] = {"standardize": config.pop("standardize")}
        own = {key: value for key, value in config.items() if key not in _NOT_TAKEN}
        return {**own, **(self.pipeline.get_config() if self.pipeline else {})}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        config = saving.current_config(config, cls.__name__)
        usage, features = config.pop("usage", {}), config.pop("features", None)
        config["standardize"] = usage.get("standardize", True)
        if usage.get("coding"):  # Only `train` sets it.
            saved = keras.saving.get_registered_object("blr_keras>SavedPipeline")
            config["pipeline"] = saved.from_config({"usage": usage, "features": features})
        return super().from_config(config, custom_objects)

    def _lifted_channels(self, channels: int) -> int:
        return channels + (self.pipeline.added_channels if self.pipeline else 0)
