"""Builds a stack's blocks, and refuses those whose reversible gradient would be inexact."""

from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf
from tensorflow.python.framework import op_def_registry

from blr_keras.layers.arguments import Shape
from blr_keras.layers.blocks import PureScope
from blr_keras.layers.context import Context, is_needed_by
from blr_keras.layers.symmetric import SymmetricBLR

# These are stateful only by what they contain, or change no result.
_HARMLESS = {"StatefulPartitionedCall", "If", "While", "Case", "Assert", "PrintV2", "CheckNumerics"}
_RANDOM = ("Random", "Rng", "TruncatedNormal", "Multinomial")


def has_fast_path(block: keras.layers.Layer) -> bool:
    """Whether the block is a plain `SymmetricBLR`, whose gradient is written out by hand."""
    return type(block).call is SymmetricBLR.call and block.activity_regularizer is None


def build(
    block: keras.layers.Layer, shape: Shape, dtype: str, context: Context, reversible: bool
) -> None:
    """Builds a block and checks that it can be a step of the stack.

    Args:
        block: The layer to build.
        shape: The shape of the state at the block's level.
        dtype: The type of the state.
        context: The context that the block will be called with.
        reversible: Whether the block must give the same result when it is called again.

    Raises:
        ValueError: If the block does not suit, with the reason.
    """
    if has_fast_path(block):
        if not block.built:
            block.build(shape)
        if (channels := block.kernel.shape[-2]) != shape[-1]:
            raise ValueError(
                f"Block {block.name!r} was built for {channels} channels, but its level has "
                f"{shape[-1]}. Give that level a block of its own."
            )
        return
    if is_needed_by(block) and not context:
        raise ValueError(
            f"Block {block.name!r} needs a context. Build the stack by calling it as "
            "`stack(x, context=c)`."
        )
    with tf.init_scope():
        output = block(keras.KerasTensor(shape, dtype), **context.symbolic().keywords)
        found = getattr(output, "shape", None)
        if found is None or not tf.TensorShape(found).is_compatible_with(shape):
            raise ValueError(
                f"Block {block.name!r} must return one tensor of its input's shape, {shape}. "
                f"It returned: {output}"
            )
        if reversible and (flaw := _flaw(block, tf.TensorSpec(shape, dtype), context)):
            raise ValueError(
                f"Block {block.name!r} {flaw}, so its reversible gradient could not be exact. "
                'Change the block, or use gradient="stored".'
            )


def _flaw(block: keras.layers.Layer, spec: tf.TensorSpec, context: Context) -> str | None:
    """Returns why the block cannot be recomputed in the backward pass, or None if it can."""
    traces = [_trace(block, spec, context, training) for training in (True, True, False)]
    own = set(map(id, block.variables))
    for graph, scope in traces:
        if scope.losses:
            return "adds a loss that depends on its input, as an activity regularizer does"
        if foreign := [v.path for key, (v, _) in scope.assigned.items() if key not in own]:
            return f"assigns to a variable that is not its own ({', '.join(foreign)})"
        if names := sorted({node.op for node in _nodes(graph) if _has_state(node)}):
            return f"{_kind_of_state(names)} ({', '.join(names)})"
    first, second = (_constants(graph) for graph, _ in traces[:2])
    return "computes with other constants on each call" if first != second else None


def _constants(graph: tf.Graph) -> list[bytes]:
    """Returns a graph's constants, sorted: it lists its loops and branches in any order."""
    values = (node.attr["value"].tensor for node in _nodes(graph) if node.op == "Const")
    return sorted(value.SerializeToString() for value in values)


def _has_state(node: Any) -> bool:
    if node.op.startswith("CudnnRNN"):  # Its only state is for a dropout that Keras leaves off.
        return "dropout" in node.attr and node.attr["dropout"].f > 0
    kind = op_def_registry.get(node.op)
    return node.op not in _HARMLESS and bool(kind and kind.is_stateful)


def _kind_of_state(operations: Sequence[str]) -> str:
    if any(word in name for name in operations for word in _RANDOM):
        return "draws random numbers without a keras.random.SeedGenerator of its own"
    if any("Variable" in name or "Resource" in name for name in operations):
        return "uses a variable that does not come from its own `add_weight`"
    return "uses an operation that may give another result on each call"


def _trace(
    block: keras.layers.Layer, spec: tf.TensorSpec, context: Context, training: bool
) -> tuple[tf.Graph, PureScope]:
    """Traces a block as a pure function of its input, its context and its own variables.

    Args:
        block: A built layer.
        spec: The shape and type of its input.
        context: The context to call it with.
        training: Whether to trace it in training mode.

    Returns:
        The graph, and the scope that collected the block's assignments and losses.
    """
    scopes = []

    def call(x: tf.Tensor, nest: Any, values: list[tf.Tensor]) -> tf.Tensor:
        with PureScope(list(zip(block.variables, values, strict=True)), True) as scope:
            scopes.append(scope)
            return block(x, training=training, **Context(nest).keywords)

    values = [tf.TensorSpec(variable.shape, variable.dtype) for variable in block.variables]
    nest = context.map(lambda x: tf.TensorSpec(x.shape, x.dtype))
    traced = tf.function(call, autograph=False).get_concrete_function(spec, nest, values)
    return traced.graph, scopes[-1]


def _nodes(graph: tf.Graph) -> list[Any]:
    """The graph's operations, with those of the functions that it calls."""
    definition = graph.as_graph_def()
    return [*definition.node, *(node for f in definition.library.function for node in f.node_def)]
