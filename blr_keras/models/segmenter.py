"""The segmentation model: a raw volume in, logits out."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol, Self

import keras
import numpy as np
import tensorflow as tf

from blr_keras.layers import alternatives, arguments, saving
from blr_keras.layers import levels as level_rules
from blr_keras.layers.arguments import Shape
from blr_keras.layers.stack import LeapfrogStack
from blr_keras.layers.symmetric import SymmetricBLR
from blr_keras.models import preparation
from blr_keras.models.architecture import PAPER_LEVELS, PAPER_WIDTH, Architecture
from blr_keras.models.block_kinds import BLOCKS
from blr_keras.ops import graph


class Surroundings(Protocol):
    """The pre- and post-processing that is saved with a network: see `pipeline/saved.py`."""

    @property
    def layers(self) -> Sequence[keras.Layer]:
        """The layers whose weights are saved with the network's."""

    @property
    def added_channels(self) -> int: ...

    def prepare(self, volume: tf.Tensor) -> tf.Tensor: ...

    def restore(self, logits: tf.Tensor, volume: tf.Tensor) -> tf.Tensor: ...

    def get_config(self) -> dict[str, Any]: ...


@saving.register
class Segmenter(keras.Model):
    """Maps `(batch, *spatial, channels)` of any size, type and scale to logits for each voxel.

    It standardises each example, pads it to suit the coarsenings, maps its channels linearly into
    the state, runs a `LeapfrogStack`, maps the last state to logits, and crops. The two maps start
    as the paper's, which tiles the channels and reads off the first ones, and are trained too.
    There may be 1 to 3 spatial axes. The defaults give the paper's network.

    Args:
        num_classes: The number of logits for each voxel.
        rank: The block rank at the coarse levels. At level 0 it is the width, up to 6 or
            `max_rank`, whichever is larger.
        max_rank: How far `AdaptiveRank` may raise the rank. Defaults to `rank`.
        levels: The level of each step, ending at 0.
        gradient: "reversible", or "stored" for ordinary autodiff.
        width: The state's channels at level 0. Defaults to 6, or `num_classes` if that is more.
        kernel_size: An odd number of taps, or one for each spatial axis.
        axes: The spatial axes to coarsen, as for `LeapfrogStack`.
        transform: "haar" or "checkerboard".
        block: "blr" for `SymmetricBLR`, or one of the layers that the paper sets beside it: "full",
            "standard", "lean27", "lean7", "circulant" or "squeeze". Of those, only the last uses
            `rank`, and none can change it.
        standardize: False takes the input's values as they are, as crops of one volume need.
        pipeline: What `blr-keras train` saves beside the network. It then prepares the input, in
            place of `standardize`. Leave it out in your own models.

    >>> Segmenter(num_classes=3, rank=4, levels=[0, 1, 0])(tf.zeros([1, 5, 9, 7, 1])).shape
    TensorShape([1, 5, 9, 7, 3])
    """

    def __init__(
        self,
        num_classes: int = 2,
        rank: int = 8,
        *,
        max_rank: int | None = None,
        levels: Sequence[int] | None = None,
        gradient: str = "reversible",
        width: int | None = None,
        kernel_size: int | Sequence[int] = 3,
        axes: level_rules.AxesArgument = None,
        transform: str = "haar",
        block: str = "blr",
        standardize: bool = True,
        pipeline: Surroundings | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**{"autocast": False, **kwargs})
        levels = arguments.integers("levels", PAPER_LEVELS if levels is None else levels, 0)
        if not levels or levels[-1] != 0:
            raise ValueError(f"`levels` must end at 0, the input's own size. Received: {levels}")
        design = self._design = Architecture(
            num_classes=arguments.integer("num_classes", num_classes),
            rank=arguments.integer("rank", rank),
            max_rank=arguments.integer("max_rank", rank if max_rank is None else max_rank, rank),
            levels=levels,
            width=arguments.integer("width", width or max(PAPER_WIDTH, num_classes)),
            kernel_size=arguments.kernel_size(kernel_size),
            axes=level_rules.axes_argument(axes, max(levels)),
            transform=transform,
            block=arguments.choice("block", block, BLOCKS),
        )
        self.standardize, self.pipeline = bool(standardize), pipeline
        self.lift = self._channel_map(design.width, "lift")
        self.stack = LeapfrogStack(
            [self._block(index, level) for index, level in enumerate(levels)],
            levels,
            transform=transform,
            gradient=gradient,
            axes=design.axes,
            dtype=self.dtype_policy,
            name="stack",
        )
        self.head = self._channel_map(design.num_classes, "head")
        for layer in self.layers:
            layer.trainable = self.trainable
        self._pipeline_layers = list(pipeline.layers) if pipeline else []

    @property
    def rank(self) -> int:
        """The block rank in use at the coarse levels."""
        ranks = (block.rank for block in self.stack.blocks if block.adaptive)
        return max(ranks, default=self._design.rank)

    @property
    def architecture(self) -> Architecture:
        """The arguments that make a network with weights like this one's."""
        return dataclasses.replace(self._design, rank=self.rank)

    def build(self, input_shape: Shape) -> None:
        rank = arguments.spatial_rank("Segmenter", input_shape)
        channels, width = input_shape[-1] or 0, self._design.width
        # The layers have their weights already if Keras has just loaded them.
        if not self.lift.built:
            inputs = channels + (self.pipeline.added_channels if self.pipeline else 0)
            index = np.arange(max(inputs, width))
            tiling = np.zeros((inputs, width))
            tiling[index % inputs, index % width] = 1
            self.lift.kernel_initializer = _constant(tiling / np.sqrt(tiling.sum(axis=0)))
            self.lift.build((None, inputs))
            self.stack.build((None,) * (1 + rank) + (width,))
            self.head.kernel_initializer = _constant(np.eye(width, self._design.num_classes))
            self.head.build((None, width))
        self._input_shape = (None,) * (1 + rank) + (channels,)
        self.input_spec = keras.InputSpec(ndim=rank + 2, axes={-1: channels})

    @tf.autograph.experimental.do_not_convert
    def call(self, volume: tf.Tensor) -> tf.Tensor:
        x = tf.cast(volume, self.variable_dtype)
        if self.pipeline:
            return self.pipeline.restore(self._network(self.pipeline.prepare(x)), x)
        return self._network(preparation.standardize(x) if self.standardize else x)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (*input_shape[:-1], self._design.num_classes)

    def compute_output_spec(self, volume: keras.KerasTensor) -> keras.KerasTensor:
        return keras.KerasTensor(self.compute_output_shape(volume.shape), self.variable_dtype)

    def export(
        self,
        filepath: Any,
        format: str = "tf_saved_model",
        verbose: bool | None = None,
        input_signature: Any = None,
        *,
        device: str | None = None,
        **kwargs: Any,
    ) -> None:
        """Exports as Keras does, but leaves the batch and spatial sizes free by default.

        Args:
            filepath, format, verbose: As for `keras.Model.export`.
            input_signature: As in Keras. By default, only the number of channels is fixed.
            device: Where the model will be served, "cpu" or "gpu". Defaults to this machine's.
        """
        if input_signature is None and self.built:
            input_signature = [tf.TensorSpec(self._input_shape, self.variable_dtype, "volume")]
        with graph.made_for(device):
            super().export(filepath, format, verbose, input_signature, **kwargs)

    def load_weights(self, *args: Any, **kwargs: Any) -> None:
        """Keras's `load_weights`. The file holds the rank too, so old traces are dropped."""
        super().load_weights(*args, **kwargs)
        self.train_function = self.test_function = self.predict_function = None

    def get_config(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "trainable": self.trainable,
            "dtype": keras.dtype_policies.serialize(self.dtype_policy),
            **dataclasses.asdict(self.architecture),
            "gradient": self.stack.gradient,
            "usage": {"standardize": self.standardize},
            **(self.pipeline.get_config() if self.pipeline else {}),
            "format_version": saving.FORMAT_VERSION,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        config = saving.current_config(config, cls.__name__)
        usage, features = config.pop("usage", {}), config.pop("features", None)
        config["standardize"] = usage.get("standardize", True)
        if usage.get("coding"):  # Only `train` sets it.
            saved = keras.saving.get_registered_object("blr_keras>SavedPipeline")
            config["pipeline"] = saved.from_config({"usage": usage, "features": features})
        return cls(**config)

    def _network(self, x: tf.Tensor) -> tf.Tensor:
        batch, *sizes, _ = graph.shape_of(x)
        for axis, (size, total_stride) in enumerate(
            zip(sizes, self._design.total_stride(len(sizes)), strict=True)
        ):
            if total_stride > 1 and not (isinstance(size, int) and size % total_stride == 0):
                x = preparation.reflect(x, axis, tf.range(preparation.round_up(size, total_stride)))
        logits = _by_voxel(self.head, self.stack(_by_voxel(self.lift, x)))
        return tf.slice(logits, [0] * x.shape.rank, [batch, *sizes, self._design.num_classes])

    def _block(self, index: int, level: int) -> keras.Layer:
        design = self._design
        rank, max_rank = design.block_ranks(level)
        kinds: dict[str, tuple[type, dict[str, Any]]] = {
            "blr": (SymmetricBLR, {"rank": rank, "max_rank": max_rank}),
            "full": (alternatives.FullSymmetric, {}),
            "standard": (alternatives.Standard, {}),
            "lean27": (alternatives.Lean, {}),
            "lean7": (alternatives.Lean, {"star": True}),
            "circulant": (alternatives.Circulant, {}),
            "squeeze": (alternatives.SqueezeExpand, {"rank": rank}),
        }
        kind, options = kinds[design.block]
        block = kind(
            **options,
            kernel_size=design.kernel_size,
            dtype=self.dtype_policy,
            name=f"block_{index}",
        )
        block.adaptive = design.block == "blr" and design.adapts(level)
        return block

    def _channel_map(self, channels: int, name: str) -> keras.layers.Dense:
        return keras.layers.Dense(channels, dtype=self.variable_dtype, name=name)


def _constant(value: np.ndarray) -> keras.initializers.Initializer:
    return keras.initializers.Constant(value.tolist())


def _by_voxel(layer: keras.layers.Dense, x: tf.Tensor) -> tf.Tensor:
    """Applies `layer` as one matrix product; Dense would run a small one for each row of voxels."""
    *sizes, channels = graph.shape_of(x)
    return tf.reshape(layer(tf.reshape(x, [-1, channels])), [*sizes, layer.units])
