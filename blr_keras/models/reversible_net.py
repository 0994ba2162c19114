"""The model for any dense task: a volume in, values for each voxel out."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Self

import keras
import numpy as np
from keras import ops

from blr_keras.backends import Tensor, backend, need_default
from blr_keras.layers import alternatives, arguments, loading, saving, sharing
from blr_keras.layers import levels as level_rules
from blr_keras.layers.arguments import Shape
from blr_keras.layers.stack import LeapfrogStack
from blr_keras.layers.symmetric import SymmetricBLR
from blr_keras.models import preparation
from blr_keras.models.architecture import PAPER_LEVELS, PAPER_WIDTH, Architecture
from blr_keras.models.block_kinds import BLOCKS
from blr_keras.models.head import ChunkedHead
from blr_keras.models.lift import Lift, by_voxel, make_dense, read_weights
from blr_keras.models.output_grid import OutputGrid
from blr_keras.models.standardization import ZEROS, Padding
from blr_keras.models.trainer import ChunkedTrainer
from blr_keras.ops.chunks import Chunks
from blr_keras.ops.network import Ends
from blr_keras.rank import change

_SKIPS_ZEROS = "skips_zeros"


@saving.register
class ReversibleNet(ChunkedTrainer):
    """Maps `(batch, *spatial, channels)` of any size and type to `output_channels` for each voxel.

    It pads the input to suit the coarsenings, maps its channels linearly into the state (the
    `lift`), runs a `LeapfrogStack` (the `stack`), maps the last state linearly to the outputs (the
    `head`), and crops. The two maps start as the paper's, which tiles the channels and reads off
    the first ones, so an untrained network is near the identity. There may be 1 to 3 spatial axes.

    Args:
        output_channels: The number of values for each voxel: logits, or any other quantity.
        rank: The block rank at the coarse levels. At level 0 it is the width, up to 6 or
            `max_rank`, whichever is larger.
        max_rank: How far `AdaptiveRank` may raise the rank. Defaults to `rank`.
        levels: The level of each step. The output has the size of the last, rounded up. Defaults
            to the paper's 27 steps, or to level 0 for each of `blocks`.
        gradient: "reversible", or "stored" for ordinary autodiff.
        width: The state's channels at level 0. Defaults to 6, or `output_channels` if that is more.
        kernel_size: An odd number of taps, or one for each spatial axis.
        axes, transform, step_size, state_dtype, reach: As for `LeapfrogStack`.
        block: "blr" for `SymmetricBLR`, or another of `blr.blocks`: "normalized", "full",
            "standard", "lean27", "lean7", "circulant" or "squeeze". Of these, only "normalized"
            and "squeeze" use `rank`, and none can change its rank.
        activation: The blocks' σ, a pointwise function.
        kernel_regularizer: As in Keras, for the blocks' kernels.
        blocks: Your own layer for each step, as for `LeapfrogStack`, in place of those that
            `block`, the ranks, `kernel_size`, `activation` and `kernel_regularizer` describe.
        collapse_axes: Spatial axes that the output lacks. The last state is averaged along them.
        upscale: How many output voxels the head makes of each of the last state's: one factor, or
            one for each spatial axis of the output.
        standardize: Whether each channel of each example is first given mean 0 and variance 1.
        padding_value: With `standardize`, slices that hold nothing but this value do not count in
            the mean and variance, and are set to the mean. "auto" leaves out slices of zeros, but
            keeps them distinct from the mean. None counts all slices.

    >>> ReversibleNet(1, levels=[0, 1, 0]).compute_output_shape((1, 5, 9, 7, 3))
    (1, 5, 9, 7, 1)
    >>> ReversibleNet(5, levels=[0, 1], collapse_axes=[0]).compute_output_shape((1, 6, 8, 10, 1))
    (1, 4, 5, 5)
    >>> ReversibleNet(1, levels=[0], upscale=2).compute_output_shape((1, 8, 10, 1))
    (1, 16, 20, 1)
    """

    def __init__(
        self,
        output_channels: int = 1,
        rank: int = 8,
        *,
        max_rank: int | None = None,
        levels: Sequence[int] | None = None,
        gradient: str = "reversible",
        width: int | None = None,
        kernel_size: int | Sequence[int] = 3,
        axes: level_rules.AxesArgument = None,
        transform: str = "haar",
        step_size: float = 0.2,
        block: str = "blr",
        activation: str | Callable | None = "relu",
        kernel_regularizer: Any = None,
        blocks: Sequence[keras.Layer] | None = None,
        collapse_axes: int | Sequence[int] = (),
        upscale: int | Sequence[int] = 1,
        standardize: bool = False,
        padding_value: float | str | None = "auto",
        state_dtype: str = "float32",
        reach: int | Sequence[int | None] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**{"autocast": False, **kwargs})
        if blocks is not None:
            options = rank, max_rank, kernel_size, block, activation, kernel_regularizer
            _check_own_blocks(blocks, options != (8, None, 3, "blr", "relu", None))
        if levels is None:
            levels = PAPER_LEVELS if blocks is None else [0] * len(blocks)
        if not (levels := arguments.integers("levels", levels, 0)):
            raise ValueError("`levels` needs at least one step. Received none.")
        output_channels = arguments.integer("output_channels", output_channels)
        design = self._design = Architecture(
            num_classes=output_channels,
            rank=arguments.integer("rank", rank),
            max_rank=arguments.integer("max_rank", rank if max_rank is None else max_rank, rank),
            levels=levels,
            width=arguments.integer("width", width or max(PAPER_WIDTH, output_channels)),
            kernel_size=arguments.kernel_size(kernel_size),
            axes=level_rules.axes_argument(axes, max(levels)),
            transform=transform,
            block=arguments.choice("block", block, BLOCKS),
            activation=activation or "linear",
            step_size=float(step_size),
        )
        self.collapse_axes = arguments.integers("collapse_axes", collapse_axes, None)
        factors = arguments.integers("upscale", upscale)
        self.upscale = factors[0] if isinstance(upscale, numbers.Integral) else factors
        self.standardize = bool(standardize)
        self.padding_value = _checked_padding_value(padding_value, self.standardize)
        self.kernel_regularizer = keras.regularizers.get(kernel_regularizer)
        self._has_own_blocks = blocks is not None
        self.lift = make_dense(design.width, self.variable_dtype, "lift")
        self.stack = LeapfrogStack(
            blocks or [self._make_block(index, level) for index, level in enumerate(levels)],
            levels,
            step_size,
            transform,
            gradient,
            axes=design.axes,
            state_dtype=state_dtype,
            reach=reach,
            dtype=self.dtype_policy,
            name="stack",
        )
        self.head = make_dense(output_channels, self.variable_dtype, "head")
        if not self.trainable:
            for layer in self.layers:
                layer.trainable = False

    @property
    def rank(self) -> int:
        """The block rank in use at the coarse levels."""
        adaptive = [block for block in self.stack.blocks if getattr(block, "adaptive", False)]
        return max((block.rank for block in adaptive), default=self._design.rank)

    @property
    def architecture(self) -> Architecture:
        """The arguments that make a network with weights like this one's."""
        return dataclasses.replace(self._design, rank=self.rank)

    @property
    def free_shape(self) -> Shape:
        """The shape of a built model's inputs, in which only the number of channels is fixed."""
        return (None,) * (self.input_spec.ndim - 1) + (self.input_spec.axes[-1],)

    @property
    def padding(self) -> Padding | None:
        """The slices that the standardisation leaves out, if any."""
        if self.padding_value is None or not self.standardize:
            return None
        return ZEROS if isinstance(self.padding_value, str) else Padding(self.padding_value)

    def build(self, input_shape: Shape) -> None:
        rank = arguments.spatial_rank(type(self).__name__, input_shape)
        channels, width = input_shape[-1] or 0, self._design.width
        grid = self._output_grid(rank)
        head_kernel = grid.initial_kernel(width, self._design.num_classes, self._design.transform)
        self.head.units = head_kernel.shape[-1]
        # The layers have their weights already if Keras has just loaded them.
        if not self.lift.built:
            index = np.arange(max(channels, width))
            tiling = np.zeros((channels, width))
            tiling[index % channels, index % width] = 1
            self.lift.kernel_initializer = _constant(tiling / np.sqrt(tiling.sum(axis=0)))
            self.lift.build((None, channels))
            self.stack.build((None,) * (1 + rank) + (width,))
            self.head.kernel_initializer = _constant(head_kernel)
            self.head.build((None, len(head_kernel)))
        self.input_spec = keras.InputSpec(ndim=rank + 2, axes={-1: channels})

    @backend.as_written
    def call(self, volume: Tensor) -> Tensor:
        return self._network(volume, Lift(self.lift, self.standardize, self.padding))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        batch, *sizes, _ = input_shape
        return (batch, *self._output_grid(len(sizes)).sizes(sizes), self._design.num_classes)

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
        need_default("Exporting a model")

        def export(free_signature: Any) -> None:
            signature = input_signature or free_signature
            super(ReversibleNet, self).export(filepath, format, verbose, signature, **kwargs)

        backend.export(export, self.free_shape if self.built else None, self.variable_dtype, device)

    def summary(self, *args: Any, expand_nested: bool = True, **kwargs: Any) -> None:
        """Keras's `summary`, which by default also lists the stack's steps."""
        nested = {} if len(args) > 3 else {"expand_nested": expand_nested}
        super().summary(*args, **nested, **kwargs)

    def load_weights(self, filepath: Any, skip_mismatch: bool = False, **kwargs: Any) -> None:
        """Keras's `load_weights`. `skip_mismatch` may skip the lift and the head, but no block."""
        skipped = kwargs.get("objects_to_skip") or []
        blocks = self.stack.blocks if skip_mismatch and self.stack not in skipped else []
        with loading.finding_skipped([x for x in blocks if x not in skipped]) as missed:
            super().load_weights(filepath, skip_mismatch, **kwargs)
        change.retrace(self)  # The file holds the rank too.
        if missed:
            raise ValueError(
                f"{len(missed)} of the stack's weights do not fit {filepath}, and would stay "
                f"untrained. This model has width={self._design.width}; by default that is the "
                "number of outputs, but at least 6. Make it with the saved model's `width`, "
                "`levels`, `kernel_size` and `max_rank`."
            )

    def save_own_variables(self, store: Any) -> None:
        super().save_own_variables(store)
        if self.padding is ZEROS:
            store[_SKIPS_ZEROS] = np.array(True)

    def load_own_variables(self, store: Any) -> None:
        """Has padding_value="auto" count all slices for weights that were trained so."""
        keys = list(store.keys())
        super().load_own_variables({key: store[key] for key in keys if key != _SKIPS_ZEROS})
        if self.padding is ZEROS and _SKIPS_ZEROS not in keys:
            self.padding_value = None

    def get_config(self) -> dict[str, Any]:
        design = self.architecture
        config = {field.name: getattr(design, field.name) for field in dataclasses.fields(design)}
        config["output_channels"] = config.pop("num_classes")
        config["activation"] = keras.activations.serialize(keras.activations.get(design.activation))
        config["kernel_regularizer"] = keras.saving.serialize_keras_object(self.kernel_regularizer)
        if self._has_own_blocks:
            config["rank"], config["max_rank"] = self._design.rank, None
            config["blocks"] = {"name": self.name, **sharing.to_config(self.stack.blocks)}
        return {
            "name": self.name,
            "trainable": self.trainable,
            "dtype": keras.dtype_policies.serialize(self.dtype_policy),
            **config,
            "gradient": self.stack.gradient,
            **self.stack.get_memory_config(),
            "collapse_axes": self.collapse_axes,
            "upscale": self.upscale,
            "standardize": self.standardize,
            "padding_value": self.padding_value,
            "trainable_parts": [part.trainable for part in self._parts()],
            "format_version": saving.FORMAT_VERSION,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        config = saving.current_config(config, cls.__name__)
        for key in config.keys() & {"activation", "kernel_regularizer", "blocks"}:
            if not isinstance(config[key], str):
                config[key] = keras.saving.deserialize_keras_object(config[key], custom_objects)
        if "blocks" in config:
            config["blocks"] = sharing.from_config(config["blocks"])["blocks"]
        flags = config.pop("trainable_parts", [])
        model = cls(**config)
        for part, trainable in zip(model._parts(), flags, strict=False):
            if part.trainable != trainable:
                part.trainable = trainable
        return model

    def _parts(self) -> list[keras.Layer]:
        """Returns the layers that can be frozen, each before those within it."""
        return [self.lift, self.head, self.stack, *self.stack.blocks]

    def _has_output_voxels(self) -> bool:
        return not self.built or len(self.collapse_axes) < len(self.free_shape) - 2

    def _output_grid(self, rank: int) -> OutputGrid:
        return OutputGrid.of(self._design, rank, self.collapse_axes, self.upscale)

    def _network(self, x: Tensor, lift: Lift, **options: Any) -> Tensor:
        sizes = ops.shape(x)[1:-1]
        grid = self._output_grid(len(sizes))
        width, head_weights = self._design.width, read_weights(self.head)
        x, ends = self._prepare(x, lift)
        channels = width * math.prod(grid.stride)
        if head_weights and not grid.collapsed and self.head.units <= channels:
            ends = dataclasses.replace(ends, head=head_weights)
            outputs = grid.arrange(self.stack(x, ends=ends, **options), sizes)
            features, head_weights = outputs, []
            outputs = features[...]  # Another object, so that the two form no cycle.
        else:
            features = grid.collapse(self.stack(x, ends=ends, **options), sizes)
            outputs = grid.arrange(by_voxel(self.head, features), sizes)
            if math.prod(grid.upscale) > 1 or not head_weights:
                return outputs
        # Few channels gain from chunks only at a size that is known to be large. XLA fuses them.
        is_fixed = None not in tuple(features.shape[1:])
        is_worth = self.head.units > channels or (is_fixed and not backend.for_xla())
        if is_worth and (split := Chunks.of(features, outputs.shape[-1], channels)):
            self._offer_in_chunks(outputs, ChunkedHead(features, head_weights, split))
        return outputs

    def _prepare(self, raw: Tensor, lift: Lift) -> tuple[Tensor, Ends]:
        """Returns the stack's input, and the lift if the stack is to apply that itself."""
        # Padding copies, so it goes to the smaller of the input and the state.
        if raw.shape[-1] > self._design.width or not (weights := read_weights(self.lift)):
            return self._pad(lift(raw)), Ends()

        def prepare(raw: Tensor) -> Tensor:
            return self._pad(lift.prepare(raw))

        x = prepare(raw)
        return x, Ends(weights) if x is raw else Ends(weights, source=[raw], prepare=prepare)

    def _pad(self, x: Tensor) -> Tensor:
        """Mirrors the far ends, up to multiples of the total stride."""
        sizes = ops.shape(x)[1:-1]
        strides = self._design.total_stride(len(sizes))
        for axis, (size, stride) in enumerate(zip(sizes, strides, strict=True)):
            if stride > 1 and not (isinstance(size, int) and size % stride == 0):
                x = preparation.reflect(x, axis, ops.arange(preparation.round_up(size, stride)))
        return x

    def _make_block(self, index: int, level: int) -> keras.Layer:
        design = self._design
        rank, max_rank = design.block_ranks(level)
        kinds: dict[str, tuple[type, dict[str, Any]]] = {
            "blr": (SymmetricBLR, {"rank": rank, "max_rank": max_rank}),
            "normalized": (alternatives.Normalized, {"rank": rank}),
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
            activation=design.activation,
            kernel_regularizer=self.kernel_regularizer,
            dtype=self.dtype_policy,
            name=f"block_{index}",
        )
        block.adaptive = design.block == "blr" and design.adapts(level)
        return block


def _check_own_blocks(blocks: Any, has_other_options: bool) -> None:
    if not isinstance(blocks, Sequence) or isinstance(blocks, str) or not blocks:
        raise ValueError(
            f"`blocks` takes a list of Keras layers, and `block` a name. Received: {blocks!r}"
        )
    if has_other_options:
        raise ValueError(
            "With `blocks`, the arguments `block`, `rank`, `max_rank`, `kernel_size`, `activation` "
            "and `kernel_regularizer` would be ignored. Give them to your own layers."
        )


def _checked_padding_value(value: Any, standardize: bool) -> float | str | None:
    if value is None or value == "auto":
        return value
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(
            f"`padding_value` takes a finite number, 'auto' or None. Received: {value!r}"
        )
    if not standardize:
        raise ValueError(
            "`padding_value` only keeps padding out of the standardisation. Leave it out, or pass "
            "standardize=True."
        )
    return float(value)


def _constant(value: np.ndarray) -> keras.initializers.Initializer:
    return keras.initializers.Constant(value.tolist())
