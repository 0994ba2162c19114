"""What the network asks of a framework beyond `keras.ops`.

A *buffer* is a tensor `(batch, planes, values)` that came from `zeros` or `reuse`. Only a buffer
may be given to `put` and `add`, and afterwards only their result may be used.
"""

import abc
import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import keras

from blr_keras.backends.gauge import Gauge

Tensor = Any
Size = Any  # An integer, or a scalar tensor if it is unknown while a function is traced.
Pullback = Callable[[Any], list[Tensor]]  # From a result's gradient to those of the arguments.

CAPTURED = (
    "A block of a LeapfrogStack uses a tensor from outside, such as one set as an attribute, which "
    "the reversible gradient cannot reach. Call the stack as `stack(x, context=tensor)`, and give "
    "the block's `call` an argument `context`. If the tensor needs no gradient, pass it through "
    'keras.ops.stop_gradient. Or use gradient="stored", as a block with a wrapped PyTorch '
    "module must."
)


class ForwardModeError(Exception):
    """Forward-mode autodiff is watching a custom gradient, which has no rule for it."""


class CustomGradient(abc.ABC):
    """A function with a gradient of its own. Every tensor that it uses must be among its inputs.

    Attributes:
        calls_blocks: Whether it runs users' code, which may capture other tensors.
        is_for_gradients: Whether it is used within another's `backward`.
    """

    calls_blocks = False
    is_for_gradients = False

    @abc.abstractmethod
    def forward(self, inputs: Sequence[Tensor]) -> tuple[list[Tensor], Any]:
        """Returns the outputs, and a nest of notes: tensors that only `backward` gets."""

    def keep(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> list[Tensor]:
        """Picks the tensors that `backward` needs. Second derivatives pass through these."""
        return list(inputs)

    @abc.abstractmethod
    def backward(self, kept: list[Tensor], notes: Any, cotangents: list[Tensor]) -> list[Tensor]:
        """Returns the inputs' gradients, given the outputs'. In both, None stands for zeros."""

    def restore(self, kept: list[Tensor], notes: Any) -> None:  # noqa: B027
        """Puts back the values of any kept tensors that `backward` has overwritten."""


class Backend(abc.ABC):
    """A framework. The defaults suit one that runs each operation as Python reaches it.

    Attributes:
        builds_graphs: Whether a Python loop makes a longer program, which `loop` avoids.
        widest_float: The most precise type that it computes in by default.
    """

    builds_graphs = True
    widest_float = "float32"

    # Gradients.

    @abc.abstractmethod
    def differentiate(self, rule: CustomGradient, inputs: Sequence[Tensor]) -> list[Tensor]:
        """Returns the outputs of `rule.forward`, whose gradient is `rule.backward`."""

    @abc.abstractmethod
    def pullback(self, function: Callable, *arguments: Tensor) -> tuple[Any, Pullback]:
        """Calls a function of float tensors, which returns a tensor or a list of them."""

    @abc.abstractmethod
    def needs_gradient(self, x: Tensor) -> bool:
        """Whether a tensor is computed from weights that are being trained."""

    def may_need_gradient(self, x: Tensor) -> bool:
        """Whether a custom gradient must give that of `x`. A graph drops one that is not used."""
        return self.builds_graphs or self.needs_gradient(x)

    @abc.abstractmethod
    def make_gauge(self, tolerance: float) -> Gauge:
        """Returns the gauge of one stack's reconstruction error."""

    def read(self, weight: Any) -> Tensor:
        """Returns the value of a variable, which has its gradient. A tensor stays as it is."""
        return keras.ops.convert_to_tensor(weight)

    def fix_randomness(self) -> Callable[[], contextlib.AbstractContextManager]:
        """Returns a scope, in each use of which the framework's own generator draws the same."""
        return contextlib.nullcontext

    # Loops and buffers.

    def loop(
        self, count: Size, body: Callable, carried: Sequence[Tensor], name: str | None = None
    ) -> list[Tensor]:
        """Runs `carried = body(index, *carried)` `count` times, one iteration after another."""
        for index in range(count):
            carried = body(index, *carried)
        return list(carried)

    def takes_loops(self, x: Tensor) -> bool:
        """Whether working through `x` part by part would save memory here."""
        return True

    def reshape(self, x: Tensor, shape: Sequence[Size]) -> Tensor:
        """As `keras.ops.reshape`, for the loops over slabs, which take it thousands of times."""
        return keras.ops.reshape(x, shape)

    def zeros(self, shape: Sequence[Size], dtype: str, beside: Tensor) -> Tensor:
        """Returns a new buffer, which is allocated only once `beside` has been computed."""
        return keras.ops.zeros(shape, dtype)

    def reuse(self, x: Tensor, beside: Tensor) -> Tensor:
        """Returns a tensor that a custom gradient has kept as a buffer, once `beside` exists."""
        return x

    @abc.abstractmethod
    def take(self, buffer: Tensor, start: Size, count: Size) -> Tensor:
        """Returns consecutive planes, to be used before they are next written."""

    @abc.abstractmethod
    def put(self, buffer: Tensor, start: Size, part: Tensor) -> Tensor:
        """Overwrites consecutive planes in place."""

    def add(self, buffer: Tensor, start: Size, part: Tensor) -> Tensor:
        """Adds to consecutive planes in place."""
        return self.put(buffer, start, self.take(buffer, start, part.shape[1]) + part)

    # The order of operations.

    def after(self, earlier: Iterable[Tensor], x: Tensor) -> Tensor:
        """Returns `x`, but only once all of `earlier` have been computed."""
        return x

    def unordered(self, active: bool) -> contextlib.AbstractContextManager:
        """Makes `after` do nothing, so that independent operations can run in parallel."""
        return contextlib.nullcontext()

    # The zero-padded convolution, with kernels of `(*taps, channels, rank)`.

    @abc.abstractmethod
    def convolve(self, x: Tensor, kernel: Tensor) -> Tensor:
        """K x."""

    @abc.abstractmethod
    def transpose(self, hidden: Tensor, kernel: Tensor) -> Tensor:
        """Kᵀ hidden."""

    @abc.abstractmethod
    def kernel_gradient(self, x: Tensor, hidden: Tensor, taps: Sequence[int]) -> Tensor:
        """The gradient of ⟨hidden, K x⟩ with respect to the kernel."""

    # Checks.

    @abc.abstractmethod
    def require(self, condition: Tensor, message: str, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Returns float `tensors` if a scalar condition holds, and otherwise stops."""

    def in_multiples(self, x: Tensor, multiples: Sequence[int]) -> Tensor:
        """Returns `x`, with a check that any unknown spatial sizes divide by `multiples`."""
        return x

    def is_probability(self, x: Tensor) -> bool:
        """Whether a tensor is known to come straight from a softmax or a sigmoid."""
        return False

    def outside_graphs(self) -> contextlib.AbstractContextManager:
        """Has variables that are made here outlive a function that is being traced."""
        return contextlib.nullcontext()

    @abc.abstractmethod
    def eagerly(self) -> contextlib.AbstractContextManager:
        """Has operations give real values, even while Keras traces or builds a model."""

    def find_impurity(self, function: Callable, specs: Any, draw: Callable[[], Any]) -> str | None:
        """Returns why a function may give another result on each call, or None if it cannot.

        Args:
            function: Takes a nest of tensors, and returns a tensor.
            specs: The shapes and types of that nest, as `KerasTensor`s.
            draw: Returns such a nest of values.
        """
        given = draw()
        scope = self.fix_randomness()
        with scope():
            first = function(given)
        with scope():
            second = function(given)
        if keras.ops.max(abs(first - second)) > 1e-3 * keras.ops.max(abs(first)):
            return "draws random numbers without a keras.random.SeedGenerator of its own"
        return None

    # Where the code runs.

    @abc.abstractmethod
    def on_gpu(self) -> bool:
        """Whether an operation made here is expected to run on a GPU."""

    def for_xla(self) -> bool:
        """Whether XLA will compile the operations made here."""
        return False

    def for_export(self) -> bool:
        """Whether the operations made here go into a file for another runtime."""
        return False

    def count_replicas(self) -> int:
        """The number of devices whose losses Keras will add up."""
        return 1

    def as_written(self, function: Callable) -> Callable:
        """A decorator that keeps the framework from rewriting a function's source."""
        return function

    def named_forward(self, method: Callable) -> Callable:
        """A decorator for a layer's own `forward(previous, current)`, a name that may be taken."""
        return method

    def compile_forward(self, function: Callable, shape: Sequence[int | None]) -> Callable:
        """Returns a quick form of a function of one float32 tensor, which needs no gradient."""
        return function

    def export(self, export: Callable, shape: Any, dtype: str, device: str | None) -> None:
        """Calls `export` with the signature of any input `shape`, to suit that kind of device."""
        raise NotImplementedError
