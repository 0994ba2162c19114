"""A stack's `context`: a tensor, or a nest of them, for each block whose call takes one."""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf


@dataclasses.dataclass(frozen=True)
class Context:
    """Wraps a tensor or a nest of tensors. `nest` is None if there is no context."""

    nest: Any = None

    @classmethod
    def of(cls, nest: Any) -> "Context":
        """Wraps a nest, converting its arrays and numbers to tensors."""

        def convert(x: Any) -> Any:
            return x if isinstance(x, keras.KerasTensor) else tf.convert_to_tensor(x)

        return cls(cls(nest).map(convert))

    def __bool__(self) -> bool:
        return self.nest is not None

    def map(self, function: Any) -> Any:
        return tf.nest.map_structure(lambda x: None if x is None else function(x), self.nest)

    def symbolic(self) -> "Context":
        """Returns the context as `KerasTensor`s, which keep only shapes and types."""
        return Context(self.map(lambda x: keras.KerasTensor(tuple(x.shape), _type_of(x))))

    def for_block(self, block: keras.layers.Layer) -> "Context":
        """Returns this context if the block takes one, and otherwise an empty one."""
        return self if is_taken_by(block) else Context()

    @property
    def keywords(self) -> dict[str, Any]:
        return {"context": self.nest} if self else {}

    @property
    def floats(self) -> list[tf.Tensor]:
        """The tensors that have a gradient."""
        return list(filter(_is_float, tf.nest.flatten(self.nest)))

    def with_floats(self, floats: Sequence[tf.Tensor]) -> "Context":
        """Returns the context with the tensors in `self.floats` replaced by `floats`."""
        supply = iter(floats)
        return Context(self.map(lambda x: next(supply) if _is_float(x) else x))


def is_taken_by(block: keras.layers.Layer) -> bool:
    # A stack within a stack knows whether any of its own blocks takes one.
    return getattr(block, "_takes_context", _parameter(block) is not None)


def is_needed_by(block: keras.layers.Layer) -> bool:
    parameter = _parameter(block)
    return parameter is not None and parameter.default is inspect.Parameter.empty


def _parameter(block: keras.layers.Layer) -> inspect.Parameter | None:
    _, *further = inspect.signature(block.call).parameters.values()
    return next((parameter for parameter in further if parameter.name == "context"), None)


def _type_of(x: Any) -> str:
    return tf.as_dtype(x.dtype).name


def _is_float(x: Any) -> bool:
    return x is not None and (x.dtype.is_floating or x.dtype.is_complex)
