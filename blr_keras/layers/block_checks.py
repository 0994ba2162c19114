"""Building a stack's blocks, and refusing those whose gradient could not be exact."""

from typing import Any

import keras
import tensorflow as tf
from tensorflow.python.framework import op_def_registry

from blr_keras.layers.arguments import Shape
from blr_keras.layers.symmetric import SymmetricBLR

# These are stateful only by what they contain, or change no result.
_HARMLESS = {"StatefulPartitionedCall", "If", "While", "Case", "Assert", "PrintV2", "CheckNumerics"}


def has_fast_path(block: keras.layers.Layer) -> bool:
    return type(block).call is SymmetricBLR.call and block.activity_regularizer is None


def build(block: keras.layers.Layer, shape: Shape, dtype: str, reversible: bool) -> None:
    """Builds the block for states of `shape`, or raises a ValueError that says why it cannot."""
    if has_fast_path(block):
        if not block.built:
            block.build(shape)
        if (channels := block.kernel.shape[-2]) != shape[-1]:
            raise ValueError(
                f"Block {block.name!r} was built for {channels} channels, but its level has "
                f"{shape[-1]}. Give that level a block of its own."
            )
        return
    with tf.init_scope():
        output = block(keras.KerasTensor(shape, dtype))
        found = getattr(output, "shape", None)
        if found is None or not tf.TensorShape(found).is_compatible_with(shape):
            raise ValueError(
                f"Block {block.name!r} must return one tensor of its input's shape, {shape}. "
                f"It returned: {output}"
            )
        if reversible and (flaw := _flaw(block, tf.TensorSpec(shape, dtype))):
            raise ValueError(
                f"Block {block.name!r} {flaw}, so its reversible gradient could not be exact. "
                'Change the block, or use gradient="stored".'
            )


def _flaw(block: keras.layers.Layer, spec: tf.TensorSpec) -> str | None:
    traces = [_trace(block, spec, training) for training in (True, True, False)]
    if any(adds_losses for _, adds_losses in traces):
        return "adds a loss that depends on its input, as an activity regularizer does"
    for graph, _ in traces:
        kinds = map(op_def_registry.get, {node.op for node in _nodes(graph)} - _HARMLESS)
        if names := sorted(kind.name for kind in kinds if kind and kind.is_stateful):
            return (
                f"has state that Keras does not track for it ({', '.join(names)}): randomness "
                "needs a keras.random.SeedGenerator of its own, and variables `add_weight`"
            )
    first, second = (
        [node.attr["value"] for node in _nodes(graph) if node.op == "Const"]
        for graph, _ in traces[:2]
    )
    return "computes with other constants on each call" if first != second else None


def _trace(block: keras.layers.Layer, spec: tf.TensorSpec, training: bool) -> tuple[tf.Graph, bool]:
    """The block's graph with all its own variables taken out, and whether it adds losses."""
    losses: list[Any] = []

    def call(x: tf.Tensor, values: list[tf.Tensor]) -> tf.Tensor:
        mapping = list(zip(block.variables, values, strict=True))
        with keras.StatelessScope(mapping, collect_losses=True) as scope:
            y = block(x, training=training)
        losses.extend(scope.losses)
        return y

    values = [tf.TensorSpec(variable.shape, variable.dtype) for variable in block.variables]
    traced = tf.function(call, autograph=False).get_concrete_function(spec, values)
    return traced.graph, bool(losses)


def _nodes(graph: tf.Graph) -> list[Any]:
    """The graph's operations, with those of the functions that it calls."""
    definition = graph.as_graph_def()
    return [*definition.node, *(node for f in definition.library.function for node in f.node_def)]
