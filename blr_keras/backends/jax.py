"""The backend for JAX."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from blr_keras.backends import interface
from blr_keras.backends.gauge import Call, Gauge
from blr_keras.backends.interface import CustomGradient, Pullback, Size


class Jax(interface.Backend):
    def differentiate(self, rule: CustomGradient, inputs: Sequence[jax.Array]) -> list[jax.Array]:
        def forward(*inputs: jax.Array) -> tuple[list[jax.Array], Any]:
            outputs, notes = rule.forward(inputs)
            return outputs, (rule.keep(inputs, outputs), notes)

        def backward(saved: Any, cotangents: list[Any]) -> tuple:
            floats = [None if x.dtype == jax.dtypes.float0 else x for x in cotangents]
            return tuple(rule.backward(saved[0], saved[1], floats))

        function = jax.custom_vjp(lambda *inputs: rule.forward(inputs)[0])
        function.defvjp(forward, backward)
        try:
            return function(*inputs)
        except jax.errors.UnexpectedTracerError as error:
            if not rule.calls_blocks:
                raise
            raise ValueError(interface.CAPTURED) from error

    def pullback(self, function: Callable, *arguments: jax.Array) -> tuple[Any, Pullback]:
        result, pull_back = jax.vjp(function, *arguments)
        return result, lambda cotangent: list(pull_back(cotangent))

    def needs_gradient(self, x: jax.Array) -> bool:
        return hasattr(x, "tangent")

    def make_gauge(self, tolerance: float) -> Gauge:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # It is another model's error.
            _await_callbacks()
        return _CallbackGauge(tolerance)

    def loop(
        self, count: Size, body: Callable, carried: Sequence[jax.Array], name: str | None = None
    ) -> list[jax.Array]:
        return lax.fori_loop(0, count, lambda index, each: list(body(index, *each)), list(carried))

    def zeros(self, shape: Sequence[Size], dtype: str, beside: jax.Array) -> jax.Array:
        first = beside[(0,) * beside.ndim]  # XLA would otherwise make all buffers at the start.
        return jnp.full(shape, first < first, dtype)

    def take(self, buffer: jax.Array, start: Size, count: Size) -> jax.Array:
        return lax.dynamic_slice_in_dim(buffer, start, count, 1)

    def put(self, buffer: jax.Array, start: Size, part: jax.Array) -> jax.Array:
        return lax.dynamic_update_slice_in_dim(buffer, part, start, 1)

    def convolve(self, x: jax.Array, kernel: jax.Array) -> jax.Array:
        spatial = "DHW"[: x.ndim - 2]
        layouts = f"N{spatial}C", f"{spatial}IO", f"N{spatial}C"
        return lax.conv_general_dilated(x, kernel, [1] * len(spatial), "SAME", None, None, layouts)

    def transpose(self, hidden: jax.Array, kernel: jax.Array) -> jax.Array:
        return self.convolve(hidden, jnp.flip(kernel, range(kernel.ndim - 2)).swapaxes(-1, -2))

    def kernel_gradient(self, x: jax.Array, hidden: jax.Array, taps: Sequence[int]) -> jax.Array:
        kernel = jax.ShapeDtypeStruct((*taps, x.shape[-1], hidden.shape[-1]), x.dtype)
        return jax.linear_transpose(functools.partial(self.convolve, x), kernel)(hidden)[0]

    def require(self, condition: Any, message: str, tensors: Sequence[Any]) -> list[Any]:
        def stop(holds: Any) -> None:
            if not holds:
                raise ValueError(message)

        if isinstance(condition, jax.core.Tracer):
            lax.cond(condition, lambda: None, lambda: jax.debug.callback(stop, condition))
        else:
            stop(condition)
        return list(tensors)

    def eagerly(self) -> contextlib.AbstractContextManager:
        return jax.ensure_compile_time_eval()

    def on_gpu(self) -> bool:
        return jax.default_backend() != "cpu"

    def for_xla(self) -> bool:
        return True

    def compile_forward(self, function: Callable, shape: Sequence[int | None]) -> Callable:
        return jax.jit(function)


class _CallbackGauge(Gauge):
    """A compiled backward pass cannot assign to a variable, so it calls back into Python."""

    def guard(self, call: Call, error: jax.Array, gradients: list[Any]) -> list[Any]:
        if not isinstance(error, jax.core.Tracer):
            return super().guard(call, error, gradients)

        def receive(error: Any) -> None:
            # An error within a step of `fit` would lose the weights, which Keras has handed to it.
            waits = call.is_in_step and self.metric.is_read_by_keras
            self.record(float(error), counts_failure=waits)
            if not waits:
                self.check(float(error))

        jax.debug.callback(receive, error)
        return [jnp.where(error <= self.tolerance, x, 0) for x in gradients]

    def read_error(self) -> float:
        _await_callbacks()
        return super().read_error()

    def read_largest(self) -> float:
        _await_callbacks()
        return super().read_largest()

    def take_failure(self) -> bool:
        _await_callbacks()
        return super().take_failure()


def _await_callbacks() -> None:
    """Waits for the steps so far. On a GPU, this is where `fit` meets an error in one of them."""
    try:
        jax.effects_barrier()
    except jax.errors.JaxRuntimeError:
        # The barrier would repeat that error until another callback has run.
        with jax.ensure_compile_time_eval():
            jax.jit(lambda x: jax.debug.callback(lambda _: None, x))(0)
        raise
