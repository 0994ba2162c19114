"""Saves and restores a stack's blocks so that a block that is used twice stays one block.

Keras ties repeated layers only while it writes or reads a `.keras` file, and not in `clone_model`.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import keras


def to_config(blocks: Sequence[keras.Layer]) -> dict[str, Any]:
    """Serializes the blocks. A repeated block is written as the index of its first use."""
    firsts: dict[int, int] = {}
    entries = []
    for index, block in enumerate(blocks):
        first = firsts.setdefault(id(block), index)
        entries.append(keras.saving.serialize_keras_object(block) if first == index else first)
    return {"blocks": entries, **({"shares_layers": True} if _share_layers(blocks) else {})}


def from_config(config: dict[str, Any]) -> dict[str, Any]:
    """The constructor's arguments, from a config whose layers have been deserialized."""
    entries = config["blocks"]
    blocks = [entries[entry] if isinstance(entry, int) else entry for entry in entries]
    config = {**config, "blocks": blocks}
    if config.pop("shares_layers", False) and not _share_layers(blocks):
        raise ValueError(
            f"Different blocks of {config['name']!r} share a layer, but in a copy each would have "
            "its own. Build the model again and copy the weights, or save and load it."
        )
    return config


def layers_within(value: object, seen: set[int]) -> Iterator[keras.Layer]:
    """Yields all layers in `value`, depth first. Keras lists only those of a model."""
    if id(value) in seen or not isinstance(value, keras.Layer | list | tuple | set | dict):
        return
    seen.add(id(value))
    if isinstance(value, keras.Layer):
        yield value
        value = vars(value)
    for part in list(value.values() if isinstance(value, dict) else value):
        yield from layers_within(part, seen)


def _share_layers(blocks: Sequence[keras.Layer]) -> bool:
    """Whether two different blocks have a layer in common, other than an input."""
    distinct = {id(block): block for block in blocks}.values()
    inner = [
        id(layer)
        for block in distinct
        for layer in layers_within(block, set())
        if not isinstance(layer, keras.layers.InputLayer)
    ]
    return len(set(inner)) < len(inner)
