"""The backend for PyTorch."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import torch
from torch.nn import functional, grad

from blr_keras.backends import interface
from blr_keras.backends.gauge import Gauge
from blr_keras.backends.interface import CustomGradient, Pullback

# By the number of spatial axes.
_CONVOLVE = {1: functional.conv1d, 2: functional.conv2d, 3: functional.conv3d}
_KERNEL_GRADIENT = {1: grad.conv1d_weight, 2: grad.conv2d_weight, 3: grad.conv3d_weight}

# False in a backward pass that is itself differentiated, which needs every value that it read.
_overwrites = contextvars.ContextVar("overwrites", default=True)


class Torch(interface.Backend):
    builds_graphs = False

    def differentiate(self, rule: CustomGradient, inputs: Sequence[torch.Tensor]) -> list[Any]:
        if rule.is_for_gradients and not torch.is_grad_enabled():
            return rule.forward(inputs)[0]
        # Autograd stays on, so that a tensor which a block captures shows in the outputs.
        with _overwriting(True):
            outputs, notes = rule.forward([x.detach() for x in inputs])
        leaks = [x for x in outputs if x.requires_grad]
        return list(_Attach.apply(_Run(rule, outputs, notes, len(inputs)), *inputs, *leaks))

    def pullback(self, function: Callable, *arguments: torch.Tensor) -> tuple[Any, Pullback]:
        is_recorded = torch.is_grad_enabled()
        sources = [
            x.view_as(x) if is_recorded and x.requires_grad else x.detach().requires_grad_()
            for x in arguments
        ]
        with torch.enable_grad():
            result = function(*sources)

        def pull_back(cotangent: Any) -> list[torch.Tensor]:
            pairs = zip(keras.tree.flatten(result), keras.tree.flatten(cotangent), strict=True)
            if not (used := [pair for pair in pairs if pair[0].requires_grad]):
                return list(map(torch.zeros_like, sources))
            results, cotangents = zip(*used, strict=True)
            options = {"create_graph": is_recorded, "materialize_grads": True}
            return list(torch.autograd.grad(results, sources, cotangents, **options))

        return result, pull_back

    def needs_gradient(self, x: torch.Tensor) -> bool:
        return x.requires_grad

    def make_gauge(self, tolerance: float) -> Gauge:
        return Gauge(tolerance)

    def fix_randomness(self) -> Callable[[], contextlib.AbstractContextManager]:
        """Keras leaves a dropout without a seed to PyTorch's generator."""
        seed = int(torch.randint(2**62, (), device="cpu"))

        @contextlib.contextmanager
        def scope() -> Iterator[None]:
            with torch.random.fork_rng(
                range(torch.accelerator.device_count()), device_type=_accelerator()
            ):
                torch.manual_seed(seed)
                yield

        return scope

    def takes_loops(self, x: torch.Tensor) -> bool:
        return not x.is_meta  # Keras finds shapes with such tensors, which hold no values.

    def reshape(self, x: torch.Tensor, shape: Sequence[int]) -> torch.Tensor:
        return x.reshape(shape)  # Keras's checks of the shape would keep a GPU waiting.

    def zeros(self, shape: Sequence[int], dtype: str, beside: torch.Tensor) -> torch.Tensor:
        return beside.new_zeros(tuple(shape), dtype=getattr(torch, dtype))

    def reuse(self, x: torch.Tensor, beside: torch.Tensor) -> torch.Tensor:
        return x.data if _overwrites.get() else x

    def take(self, buffer: torch.Tensor, start: int, count: int) -> torch.Tensor:
        return buffer.narrow(1, start, count)

    def put(self, buffer: torch.Tensor, start: int, part: torch.Tensor) -> torch.Tensor:
        if not _overwrites.get():
            return buffer.slice_scatter(part, 1, start, start + part.shape[1])
        buffer.narrow(1, start, part.shape[1]).copy_(part)
        return buffer

    def add(self, buffer: torch.Tensor, start: int, part: torch.Tensor) -> torch.Tensor:
        if not _overwrites.get():
            return super().add(buffer, start, part)
        buffer.narrow(1, start, part.shape[1]).add_(part)
        return buffer

    def convolve(self, x: torch.Tensor, kernel: torch.Tensor) -> torch.Tensor:
        if not _goes_by_planes(x):
            return _convolve(_widen(x), _widen(kernel)).to(x.dtype)
        planes, kernel, middle = _widen(x)[0], _widen(kernel), len(kernel) // 2
        total = _convolve(planes, kernel[middle])
        for tap, read, written in _find_shifts(len(planes), len(kernel)):
            if tap != middle:
                total[written] += _convolve(planes[read], kernel[tap])
        return total[None].to(x.dtype)

    def transpose(self, hidden: torch.Tensor, kernel: torch.Tensor) -> torch.Tensor:
        return self.convolve(hidden, kernel.flip(tuple(range(kernel.ndim - 2))).swapaxes(-1, -2))

    def kernel_gradient(self, x: Any, hidden: Any, taps: Sequence[int]) -> torch.Tensor:
        if not _goes_by_planes(x):
            return _find_kernel_gradient(_widen(x), _widen(hidden), taps).to(x.dtype)
        planes, hidden = _widen(x)[0], _widen(hidden)[0]
        found = planes.new_zeros((*taps, x.shape[-1], hidden.shape[-1]))
        for tap, read, written in _find_shifts(len(planes), taps[0]):
            found[tap] = _find_kernel_gradient(planes[read], hidden[written], taps[1:])
        return found.to(x.dtype)

    def require(self, condition: Any, message: str, tensors: Sequence[Any]) -> list[Any]:
        if not condition.is_meta and not condition:
            raise ValueError(message)
        return list(tensors)

    def is_probability(self, x: Any) -> bool:
        origin = getattr(x, "grad_fn", None)
        return origin is not None and origin.name().startswith(("Softmax", "Sigmoid"))

    @contextlib.contextmanager
    def eagerly(self) -> Iterator[None]:
        with torch.no_grad(), keras.device("cpu"):
            yield

    def on_gpu(self) -> bool:
        return torch.cuda.is_available()

    def named_forward(self, method: Callable) -> Callable:
        """PyTorch reaches a layer's `call` through `forward`, but never with a second state."""

        @functools.wraps(method)
        def forward(layer: keras.Layer, *args: Any, **kwargs: Any) -> Any:
            is_own = "current" in kwargs or any(hasattr(x, "shape") for x in args[1:2])
            return (method if is_own else keras.Layer.forward)(layer, *args, **kwargs)

        return forward

    def compile_forward(self, function: Callable, shape: Sequence[int | None]) -> Callable:
        return torch.no_grad()(function)


@dataclasses.dataclass
class _Run:
    """A forward pass that has been computed outside autograd."""

    rule: CustomGradient
    outputs: list[torch.Tensor]
    notes: Any
    input_count: int


class _Attach(torch.autograd.Function):
    """Gives the outputs of a `_Run` their gradient. After its inputs come any captured tensors."""

    @staticmethod
    def forward(ctx: Any, run: _Run, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        outputs = [x.detach() for x in run.outputs]
        kept = run.rule.keep(tensors[: run.input_count], outputs)
        ctx.save_for_backward(*kept, *keras.tree.flatten(run.notes))
        ctx.set_materialize_grads(False)
        ctx.rule, ctx.kept_count, ctx.has_leaks = (
            run.rule,
            len(kept),
            len(tensors) > run.input_count,
        )
        ctx.structure = keras.tree.map_structure(lambda _: 0, run.notes)
        ctx.was_overwritten = ctx.was_recorded = False
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor | None) -> tuple[torch.Tensor | None, ...]:
        if ctx.has_leaks:
            raise ValueError(interface.CAPTURED)
        saved = list(ctx.saved_tensors)
        kept = saved[: ctx.kept_count]
        notes = keras.tree.pack_sequence_as(ctx.structure, saved[ctx.kept_count :])
        if ctx.was_overwritten:  # By an earlier pass, with `retain_graph`.
            with torch.no_grad(), _overwriting(True):
                ctx.rule.restore(kept, notes)
        ctx.was_recorded |= torch.is_grad_enabled()
        ctx.was_overwritten = not ctx.was_recorded
        with _overwriting(ctx.was_overwritten):
            return None, *ctx.rule.backward(kept, notes, list(cotangents))


@contextlib.contextmanager
def _overwriting(active: bool) -> Iterator[None]:
    token = _overwrites.set(active)
    try:
        yield
    finally:
        _overwrites.reset(token)


def _accelerator() -> str:
    return getattr(torch.accelerator.current_accelerator(), "type", "cuda")


def _goes_by_planes(x: torch.Tensor) -> bool:
    """On a CPU, PyTorch takes a single thin volume twenty times slower than its planes."""
    return x.is_cpu and x.ndim == 5 and len(x) == 1


def _find_shifts(planes: int, taps: int) -> Iterator[tuple[int, slice, slice]]:
    """Yields each tap of the first axis, with the planes that it reads and that it adds to."""
    for tap in range(taps):
        if count := max(0, planes - abs(offset := tap - taps // 2)):
            read, written = max(offset, 0), max(-offset, 0)
            yield tap, slice(read, read + count), slice(written, written + count)


def _convolve(x: torch.Tensor, kernel: torch.Tensor) -> torch.Tensor:
    """Only the axes' order changes: the channels stay last in memory, which PyTorch also takes."""
    taps = kernel.shape[:-2]
    weight, padding = kernel.movedim(-1, 0).contiguous().movedim(-1, 1), [n // 2 for n in taps]
    if weight.requires_grad:  # Some of PyTorch's gradients fail on weights with the channels last.
        weight = weight.clone(memory_format=torch.contiguous_format)
    return _CONVOLVE[len(taps)](x.movedim(-1, 1), weight, padding=padding).movedim(1, -1)


def _find_kernel_gradient(x: torch.Tensor, hidden: torch.Tensor, taps: Sequence[int]) -> Any:
    shape, padding = (hidden.shape[-1], x.shape[-1], *taps), [count // 2 for count in taps]
    operation = _KERNEL_GRADIENT[len(taps)]
    found = operation(x.movedim(-1, 1), shape, hidden.movedim(-1, 1), padding=padding)
    return found.movedim((0, 1), (-1, -2))


def _widen(x: torch.Tensor) -> torch.Tensor:
    """Most processors only emulate 16 bits, and oneDNN gets small volumes in bfloat16 wrong."""
    return x.float() if x.is_cpu and x.dtype.itemsize < 4 else x
