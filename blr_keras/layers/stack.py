"""The reversible multilevel network."""

import contextlib
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import keras
from keras import ops

from blr_keras.backends import Tensor, backend
from blr_keras.backends.interface import ForwardModeError
from blr_keras.layers import arguments, block_checks, saving, sharing, stack_arguments, summary
from blr_keras.layers import levels as level_rules
from blr_keras.layers.arguments import Shape
from blr_keras.layers.blocks import BlockForce, Updates
from blr_keras.layers.context import Context, is_taken_by
from blr_keras.ops import haar, leapfrog, reversible
from blr_keras.ops.network import Ends, Network
from blr_keras.ops.slabs import shard as shards

GRADIENTS = ("reversible", "stored")
STATE_DTYPES = ("float32", "float16")


@saving.register
class LeapfrogStack(saving.VersionedLayer):
    """Runs `Y[j+1] = 2 Y[j] - Y[j-1] + h² block_j(Y[j])` from `Y[-1] = Y[0] = x`.

    The gradient recomputes the states backwards, so its memory does not grow with the number of
    blocks. The input is `(batch, *spatial, channels)` at level 0, with 1 to 3 spatial axes. The
    output is the last state, at the last block's level. Under mixed precision the blocks compute
    in 16 bits, while the output stays float32.

    A large state is worked on in place, in slabs, if the reach of every block is known. A step then
    takes four states, for the last two and their gradients, and a few slabs.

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
        state_dtype: "float16" stores those four tensors in half the memory, scaled to their range.
            The gradient is then about as exact as in mixed precision.
        reach: For your own blocks: how many voxels of their level they read to either side, such
            as 2 for two convolutions of three taps. One number, or one or None for each block. It
            is checked as the stack is built. The blocks of `blr.blocks` know their own.

    >>> stack = LeapfrogStack([blr.SymmetricBLR(4) for _ in range(3)], levels=[0, 1, 0])
    >>> x = keras.random.normal([1, 8, 8, 6])
    >>> x0, x1 = stack.inverse(*stack.forward(x, x))
    >>> bool(keras.ops.max(abs(x1 - x)) < 1e-3)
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
        state_dtype: str = "float32",
        reach: int | Sequence[int | None] | None = None,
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
        self.output_steps = stack_arguments.output_steps(output_steps, len(self.blocks))
        self.state_dtype = arguments.choice("state_dtype", state_dtype, STATE_DTYPES)
        self.reach = stack_arguments.reach(reach, len(self.blocks))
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

        Up to about 1e-3 is rounding. Above 0.01 the gradient would be wrong, and training stops.
        The limit is 0.1 in mixed precision, and 0.2 with float16 states. `fit` logs each epoch's
        largest error under the same name.
        """
        return self.gauge.read_error() if self.built else 0.0

    @property
    def metrics(self) -> list[keras.Metric]:
        """The layer's metrics, as in Keras, and the one that logs `reconstruction_error`.

        `fit` reads this after each epoch, so it also raises any error that XLA could not.
        """
        if not self.built or self.gradient == "stored":
            return super().metrics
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
        self.gauge = backend.make_gauge(self._tolerance)
        self.input_spec = keras.InputSpec(ndim=rank + 2)  # `inverse` may take other channels.

    def call(
        self,
        x: Tensor,
        training: bool | None = None,
        *,
        context: Any = None,
        previous: Tensor | None = None,
        inverse: bool = False,
        ends: Ends | None = None,
        mask: Any = None,
        x_mask: Any = None,
    ) -> Any:
        """Returns the last state, or a list of the states after `output_steps`.

        `previous` and `inverse` are how a Functional model records `forward` and `inverse`.
        `ends` is for `ReversibleNet`. Keras passes any mask of `x` as `mask` or `x_mask`.
        """
        if mask is not None or x_mask is not None:
            stack_arguments.refuse_mask(self.blocks)
        if previous is not None:
            if inverse:
                return self.inverse(previous, x, context)
            return self.forward(previous, x, training, context)
        state, wanted = self._state(x), self._wanted_steps
        stops = sorted({*wanted, len(self.blocks) - 1})
        states = self._run([state], training, context, stops, ends or Ends())
        return self._as_output([states[stops.index(step)] for step in wanted])

    @backend.named_forward
    def forward(
        self,
        previous: Tensor,
        current: Tensor,
        training: bool | None = None,
        context: Any = None,
    ) -> tuple[Tensor, Tensor]:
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
        given, stops = [current, current - previous], [len(self.blocks) - 1]
        current, velocity = self._run(given, training, context, stops, Ends())
        return current - velocity, current

    @backend.as_written
    def inverse(
        self, previous: Tensor, current: Tensor, context: Any = None
    ) -> tuple[Tensor, Tensor]:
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
            **self.get_memory_config(),
        }

    def get_memory_config(self) -> dict[str, Any]:
        """Returns `state_dtype` and `reach`, where they are not the defaults."""
        config = {"state_dtype": self.state_dtype} if self.state_dtype != "float32" else {}
        return {**config, "reach": self.reach} if set(self.reach) != {None} else config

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
        shapes = self._step_shapes(input_shape)
        for block, shape, reach in zip(self.blocks, shapes, self.reach, strict=True):
            context = self._context.for_block(block)
            block_checks.build(block, shape, self.variable_dtype, context, replays, reach)

    @property
    def _tolerance(self) -> float:
        """16-bit values round differently on the way back even in a stable network."""
        if self.state_dtype == "float16":
            return 0.2
        return 0.1 if any("16" in block.compute_dtype for block in self.blocks) else 0.01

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

    def _state(self, x: Tensor) -> Tensor:
        return ops.cast(backend.read(x), self.variable_dtype)

    def _coarsenings(self, rank: int) -> tuple[tuple[int, ...], ...]:
        return level_rules.coarsenings(self.axes, max(self.levels), rank)

    def _in_total_strides(self, states: Sequence[Tensor], level: int = 0) -> list[Tensor]:
        """Checks that the states' sizes are multiples of the total stride from `level` down.

        Every state is checked, since an unchecked one might fail first, with an obscure error.
        """
        rank = len(states[0].shape) - 2
        total_stride = level_rules.total_stride(self._coarsenings(rank)[level:], rank)
        return [backend.in_multiples(state, total_stride) for state in states]

    @backend.as_written
    def _run(
        self, given: list[Tensor], training: bool | None, context: Any, stops: list[int], ends: Ends
    ) -> list[Tensor]:
        """Runs all steps with the chosen kind of gradient.

        Args:
            given: The input, and then any first velocity: the first state minus the one before.
            training: Whether the blocks run in training mode.
            context: As for `call`.
            stops: The steps whose states are wanted, in rising order and with the last step.
            ends: The maps into the first state and out of those states.

        Returns:
            The outputs after those steps, and then the last velocity if a first one was given.
        """
        *sizes, _ = given[0].shape
        shape = (*sizes, (ends.lift[0] if ends.lift else given[0]).shape[-1])
        self._check_channels(shape, 0)
        self._step_shapes(shape)
        x, *_ = given = self._in_total_strides(given)
        overflows = any(block.compute_dtype == "float16" for block in self.blocks)
        shard, call = shards.current(), self.gauge.begin_call()

        def describe(updates: Updates | None) -> Network:
            steps = self._steps(x, context, bool(training), updates)
            segments = [steps[a + 1 : b + 1] for a, b in itertools.pairwise([-1, *stops])]
            return Network(segments=segments, overflows=overflows, **vars(ends))

        with shards.within(None):  # A stack within a block gets whole windows.
            if self.gradient == "reversible":
                network = describe(updates := Updates())
                stored = "float16" if self.state_dtype == "float16" else self.variable_dtype
                layout = network.lay_out(x, stored, shard, network.is_large(x))
                guard = shard.guard if shard else functools.partial(self.gauge.guard, call)
                # Forward mode stores no states anyway, so it takes the plain recurrence below.
                with contextlib.suppress(ForwardModeError):
                    return reversible.run(network, layout, given, guard, updates)
            network = describe(None)
            layout = network.lay_out(x, self.variable_dtype, shard, False)
            return reversible.run_stored(network, layout, given)

    def _steps(
        self, state: Tensor, context: Any, training: bool = False, updates: Updates | None = None
    ) -> list[leapfrog.Step]:
        """Returns a leapfrog step for each block.

        Args:
            state: A state, of which only the number of axes is used.
            context: As for `call`.
            training: Whether the blocks run in training mode.
            updates: Collects the blocks' variable updates. Without it, they apply at once.
        """
        rank, scale = len(state.shape) - 2, self.step_size**2
        halved, context, steps = self._coarsenings(rank), Context.of(context), []
        levels = itertools.pairwise((0, *self.levels))
        for block, (old, new), stated in zip(self.blocks, levels, self.reach, strict=True):
            axes = halved[old:new] if new > old else halved[new:old][::-1]
            change = leapfrog.LevelChange(axes, new > old, self.transform)
            if block_checks.has_fast_path(block):
                (force, weights), constants = block._force(scale), list[Tensor]()
            else:
                force = BlockForce(block, scale, training, context.for_block(block), updates)
                weights, constants = force.read_tensors(context.for_block(block))
            stride = level_rules.total_stride(halved[:new], rank)
            reach = block_checks.find_reach(block, stated, rank)
            steps.append(leapfrog.Step(change, stride, force, weights, constants, reach))
        return steps


def _any_symbolic(*nests: Any) -> bool:
    return any(map(keras.backend.is_keras_tensor, keras.tree.flatten(nests)))
