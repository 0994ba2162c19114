"""The reversible multilevel network."""

import contextlib
import functools
import inspect
import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import keras
import tensorflow as tf

from blr_keras.layers import arguments, block_checks, saving, sharing, summary, tracing
from blr_keras.layers import levels as level_rules
from blr_keras.layers.arguments import Shape
from blr_keras.layers.blocks import BlockForce, Updates
from blr_keras.layers.context import Context, is_taken_by
from blr_keras.layers.stability import ReconstructionGauge
from blr_keras.ops import haar, halo, leapfrog, reversible

GRADIENTS = ("reversible", "stored")


@saving.register
class LeapfrogStack(saving.VersionedLayer):
    """Runs `Y[j+1] = 2 Y[j] - Y[j-1] + h² block_j(Y[j])` from `Y[-1] = Y[0] = x`.

    The gradient recomputes the states backwards, so its memory does not grow with the number of
    blocks. The input is `(batch, *spatial, channels)` at level 0, with 1 to 3 spatial axes. The
    output is the last state, at the last block's level. Under mixed precision the blocks compute
    in 16 bits, while the states and the output stay float32.

    `stack(x, context=c)` passes `c`, a tensor or a nest of them, to each block whose `call` has an
    argument `context`. It is the only way for a tensor from outside to get its gradient.

    Args:
        blocks: For each step, a Keras layer or model that keeps the shape of its input.
            `SymmetricBLR` takes the least memory and time.
        levels: The level at which each block works; each level halves the `axes` once more.
            Defaults to 0 for all.
        step_size: h.
        transform: How levels change: "haar" or "checkerboard".
        gradient: "reversible", or "stored" for ordinary autodiff.
        axes: The spatial axes to halve, counted from 0 without the batch axis, or one such tuple
            for each coarsening. None means all.
        output_steps: With these, the output is a list of the states after those steps, each at its
            own level. Steps count from 0, or back from -1. Each state's gradient is exact, and
            costs only the memory of that state and of its gradient.

    >>> stack = LeapfrogStack([blr.SymmetricBLR(4) for _ in range(3)], levels=[0, 1, 0])
    >>> x = tf.random.normal([1, 8, 8, 6])
    >>> x0, x1 = stack.inverse(*stack.forward(x, x))
    >>> bool(tf.reduce_max(abs(x1 - x)) < 1e-3)
    True
    """

    def __init__(
        self,
        blocks: Sequence[keras.layers.Layer],
        levels: Sequence[int] | None = None,
        step_size: float = 0.2,
        transform: str = "haar",
        gradient: str = "reversible",
        *,
        axes: level_rules.AxesArgument = None,
        output_steps: Sequence[int] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**{"autocast": False, **kwargs})
        self.blocks = list(blocks)
        if not self.blocks or not all(isinstance(block, keras.Layer) for block in self.blocks):
            raise ValueError(f"`blocks` must be a list of Keras layers. Received: {blocks}")
        levels = [0] * len(self.blocks) if levels is None else levels
        self.levels = arguments.integers("levels", levels, 0)
        if len(self.levels) != len(self.blocks):
            raise ValueError(
                f"`levels` needs one entry for each of the {len(self.blocks)} blocks. "
                f"Received: {levels}"
            )
        if not 0 < step_size < math.inf:
            raise ValueError(f"`step_size` must be positive. Received: {step_size!r}")
        self.step_size = float(step_size)
        self.transform = arguments.choice("transform", transform, haar.TRANSFORMS)
        self.gradient = arguments.choice("gradient", gradient, GRADIENTS)
        self.axes = level_rules.axes_argument(axes, max(self.levels))
        self.output_steps = _output_steps(output_steps, len(self.blocks))
        for block in self.blocks:
            block.trainable = block.trainable and self.trainable
        self._takes_context = any(map(is_taken_by, self.blocks))
        self._context = Context()  # The shapes and types that the blocks were built for.

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Keras tells `build` only of shapes, and a context may be of any type.
        self._expect(kwargs.get("context"))
        if kwargs.get("inverse") and not self.built:  # Its input is at the last level.
            self.build(self._first_shape(kwargs["previous"].shape))
        return super().__call__(*args, **kwargs)

    @property
    def reconstruction_error(self) -> float:
        """The relative error to which the last reversible gradient reconstructed the input.

        Up to about 1e-3 is rounding. Above 0.01, or 0.1 in mixed precision, the gradient would be
        wrong, and training stops. `fit` logs each epoch's largest error under the same name.
        """
        return float(self.gauge.error.numpy()) if self.built else 0.0

    @property
    def metrics(self) -> list[keras.Metric]:
        """The layer's metrics, as in Keras, and the one that logs `reconstruction_error`.

        `fit` reads this eagerly after each epoch, so it also raises any error that XLA could not.
        """
        if not self.built or self.gradient == "stored":
            return super().metrics
        if tf.executing_eagerly():
            self.gauge.raise_if_overdue()
        return [*super().metrics, self.gauge.metric]

    @property
    def layers(self) -> Sequence[keras.Layer]:
        """The steps, as `model.summary(expand_nested=True)` lists them. See also `blocks`."""
        shapes = self._step_shapes(self._built_for) if self.built else None
        return summary.rows(self.blocks, self.levels, shapes)

    def build(self, input_shape: Shape) -> None:
        rank = arguments.spatial_rank("LeapfrogStack", input_shape)
        self._built_for = tuple(input_shape)
        self._build_blocks(input_shape)
        self.gauge = ReconstructionGauge([b.compute_dtype for b in self.blocks])
        self.input_spec = keras.InputSpec(ndim=rank + 2)  # `inverse` may take other channels.

    def call(
        self,
        x: tf.Tensor,
        training: bool | None = None,
        *,
        context: Any = None,
        previous: tf.Tensor | None = None,
        inverse: bool = False,
        mask: Any = None,
        x_mask: Any = None,
    ) -> Any:
        """Returns the last state, or a list of the states after `output_steps`.

        `previous` and `inverse` are how a Functional model records `forward` and `inverse`. Keras
        passes any mask of `x` as `mask` or `x_mask`.
        """
        if mask is not None or x_mask is not None:
            _refuse_mask(self.blocks)
        if previous is not None:
            if inverse:
                return self.inverse(previous, x, context)
            return self.forward(previous, x, training, context)
        state, wanted = self._state(x), self._wanted_steps
        ends = sorted({*wanted, len(self.blocks) - 1})
        states = self._run(state, tf.zeros_like(state), training, context, ends)
        return self._as_output([states[ends.index(step)] for step in wanted])

    def forward(
        self,
        previous: tf.Tensor,
        current: tf.Tensor,
        training: bool | None = None,
        context: Any = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Maps the first two states to the last two, whatever `output_steps` is.

        Args:
            previous: Y[-1], of shape `(batch, *spatial, channels)`. It may be a `KerasTensor`.
            current: Y[0], of the same shape.
            training: Whether the blocks run in training mode.
            context: As for `call`.

        Returns:
            The last two states, `(previous, current)`, at the last block's level.
        """
        if _any_symbolic(previous, current, context):
            return self(current, training=training, context=context, previous=previous)
        previous, current = self._state(previous), self._state(current)
        self._expect(context)
        if not self.built:
            self.build(tuple(current.shape))
        ends = [len(self.blocks) - 1]
        current, velocity = self._run(current, current - previous, training, context, ends)
        return current - velocity, current

    @tf.autograph.experimental.do_not_convert
    def inverse(
        self, previous: tf.Tensor, current: tf.Tensor, context: Any = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Undoes `forward` with `training=False` and the same context. Its gradient is stored."""
        if _any_symbolic(previous, current, context):
            return self(current, context=context, previous=previous, inverse=True)
        if not self.built:
            raise ValueError("The stack has no weights yet. Call or build it before `inverse`.")
        previous, current = self._state(previous), self._state(current)
        self._expect(context)
        self._check_channels(current.shape, self.levels[-1])
        current, velocity = self._in_total_strides([current, current - previous], self.levels[-1])
        current, velocity = leapfrog.inverse(current, velocity, self._steps(current, context))
        return current - velocity, current

    def compute_output_shape(self, input_shape: Shape) -> Shape | list[Shape]:
        shapes = self._step_shapes(input_shape)
        return self._as_output([shapes[step] for step in self._wanted_steps])

    def compute_output_spec(
        self,
        x: keras.KerasTensor,
        *,
        previous: keras.KerasTensor | None = None,
        inverse: bool = False,
        **_: Any,
    ) -> Any:
        def spec(shape: Shape) -> keras.KerasTensor:
            return keras.KerasTensor(shape, self.variable_dtype)

        self._check_channels(x.shape, self.levels[-1] if inverse else 0)
        if previous is None:
            return keras.tree.map_shape_structure(spec, self.compute_output_shape(x.shape))
        shape = self._first_shape(x.shape) if inverse else self._step_shapes(x.shape)[-1]
        return spec(shape), spec(shape)

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            **sharing.to_config(self.blocks),
            "levels": self.levels,
            "step_size": self.step_size,
            "transform": self.transform,
            "gradient": self.gradient,
            "axes": self.axes,
            **({"output_steps": self.output_steps} if self.output_steps else {}),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = keras.saving.deserialize_keras_object(saving.current_config(config, cls.__name__))
        return cls(**sharing.from_config(config))

    def get_build_config(self) -> dict[str, Any] | None:
        config = super().get_build_config()
        if config and self._context:
            config["context"] = keras.saving.serialize_keras_object(self._context.nest)
        return config

    def build_from_config(self, config: dict[str, Any]) -> None:
        self._expect(keras.saving.deserialize_keras_object(config.get("context")))
        super().build_from_config(config)

    def _expect(self, context: Any) -> None:
        """Records the first context's shapes and types, and rechecks blocks built without it."""
        if context is None or self._context:
            return
        if not self._takes_context:
            raise ValueError(
                f"No block of {self.name!r} takes a context, so it would be ignored. Give a "
                "block's `call` an argument named `context`."
            )
        self._context = Context.of(context).symbolic()
        if self.built:
            self._build_blocks(self._built_for)

    def _build_blocks(self, input_shape: Shape) -> None:
        replays = self.gradient == "reversible"
        for block, shape in zip(self.blocks, self._step_shapes(input_shape), strict=True):
            context = self._context.for_block(block)
            block_checks.build(block, shape, self.variable_dtype, context, replays)

    @property
    def _wanted_steps(self) -> list[int]:
        """The steps whose states `call` returns, counted from 0."""
        return [step % len(self.blocks) for step in self.output_steps or [-1]]

    def _as_output(self, by_wanted_step: list[Any]) -> Any:
        return by_wanted_step if self.output_steps else by_wanted_step[0]

    def _step_shapes(self, input_shape: Shape) -> list[Shape]:
        """Returns the shape of the state at each step."""
        shapes = level_rules.level_shapes(input_shape, self._coarsenings(len(input_shape) - 2))
        return [shapes[level] for level in self.levels]

    def _first_shape(self, last_shape: Shape) -> Shape:
        halved = self._coarsenings(arguments.spatial_rank("LeapfrogStack", last_shape))
        return level_rules.finest_shape(last_shape, halved[: self.levels[-1]])

    def _check_channels(self, shape: Shape, level: int) -> None:
        if not self.built:
            return
        halved = self._coarsenings(len(self._built_for) - 2)
        channels = level_rules.level_shapes(self._built_for, halved)[level][-1]
        if shape[-1] not in (None, channels):
            raise ValueError(
                f"{self.name!r} was built for {channels} channels at level {level}, so this input "
                f"is incompatible with it. Received shape: {tuple(shape)}"
            )

    def _state(self, x: tf.Tensor) -> tf.Tensor:
        return tf.cast(x, self.variable_dtype)

    def _coarsenings(self, rank: int) -> tuple[tuple[int, ...], ...]:
        return level_rules.coarsenings(self.axes, max(self.levels), rank)

    def _in_total_strides(self, states: Sequence[tf.Tensor], level: int = 0) -> list[tf.Tensor]:
        """Checks that the states' sizes are multiples of the total stride from `level` down.

        Every state is checked, since an unchecked one might fail first, with an obscure error.
        """
        rank = states[0].shape.rank - 2
        total_stride = level_rules.total_stride(self._coarsenings(rank)[level:], rank)
        return [tracing.in_multiples(state, total_stride) for state in states]

    @tf.autograph.experimental.do_not_convert
    def _run(
        self,
        state: tf.Tensor,
        velocity: tf.Tensor,
        training: bool | None,
        context: Any,
        ends: Sequence[int],
    ) -> list[tf.Tensor]:
        """Runs all steps with the chosen kind of gradient.

        Args:
            state: The first state.
            velocity: The first state minus the state before it.
            training: Whether the blocks run in training mode.
            context: As for `call`.
            ends: The steps whose states are wanted, in rising order and with the last step.

        Returns:
            The states after those steps, and then the last velocity.
        """
        self._check_channels(state.shape, 0)
        self._step_shapes(tuple(state.shape))
        state, velocity = self._in_total_strides([state, velocity])
        if self.gradient == "reversible":
            updates = Updates([b for b in self.blocks if not block_checks.has_fast_path(b)])
            segments = _segments(self._steps(state, context, bool(training), updates), ends)
            # Forward mode stores no states anyway, so it takes the plain recurrence below.
            with contextlib.suppress(reversible.ForwardModeError):
                xla, shard = tracing.for_xla(), halo.current_shard()
                guard = shard.guard if shard else functools.partial(self.gauge.guard, under_xla=xla)
                result = reversible.forward(state, velocity, segments, guard, xla)
                updates.commit()
                return result
        segments = _segments(self._steps(state, context, bool(training)), ends)
        return leapfrog.through(state, velocity, segments)

    def _steps(
        self, state: tf.Tensor, context: Any, training: bool = False, updates: Updates | None = None
    ) -> list[leapfrog.Step]:
        """Returns a leapfrog step for each block.

        Args:
            state: A state, of which only the number of axes is used.
            context: As for `call`.
            training: Whether the blocks run in training mode.
            updates: Collects the blocks' variable updates. Without it, they apply at once.
        """
        halved, scale = self._coarsenings(state.shape.rank - 2), self.step_size**2
        context, shard, steps = Context.of(context), halo.current_shard(), []
        for block, old, new in zip(self.blocks, (0, *self.levels), self.levels, strict=False):
            axes = halved[old:new] if new > old else halved[new:old][::-1]
            change = leapfrog.LevelChange(axes, new > old, self.transform)
            if block_checks.has_fast_path(block):
                force, weights = block._force(scale)
            else:
                force = BlockForce(block, scale, training, context.for_block(block), updates)
                weights = force.weights()
            ends = halo.HaloForce(force, shard) if shard else None
            steps.append(leapfrog.Step(change, force, weights, ends))
        return steps


def _output_steps(value: Any, count: int) -> tuple[int, ...] | None:
    if value is None:
        return None
    steps = arguments.integers("output_steps", value, None)
    if not steps or not all(-count <= step < count for step in steps):
        raise ValueError(
            f"`output_steps` takes one or more of the {count} steps, from 0 to {count - 1} or from "
            f"{-count} to -1. Received: {value!r}"
        )
    return steps


def _refuse_mask(blocks: Sequence[keras.Layer]) -> None:
    """Raises an error if a layer within the blocks would have used a Keras mask."""
    for layer in sharing.layers_within(list(blocks), set()):
        if (
            not isinstance(layer, keras.Model)
            and "mask" in inspect.signature(layer.call).parameters
        ):
            raise ValueError(
                f"The stack's input has a Keras mask, which would not reach {layer.name!r}. Remove "
                "it, and pass it as `stack(x, context=mask)` to blocks that take a `context`."
            )


def _segments(steps: list[leapfrog.Step], ends: Sequence[int]) -> list[list[leapfrog.Step]]:
    """Divides the steps after each of `ends`."""
    return [steps[before + 1 : end + 1] for before, end in itertools.pairwise([-1, *ends])]


def _any_symbolic(*nests: Any) -> bool:
    return any(map(keras.backend.is_keras_tensor, tf.nest.flatten(nests)))
