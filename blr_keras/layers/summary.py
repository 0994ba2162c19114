"""A stack's steps as rows of `model.summary(expand_nested=True)`."""

import collections
from collections.abc import Sequence

import keras

from blr_keras.layers.arguments import Shape


class _Row(keras.Layer):
    """Stands for one use of a block, under a name that says where in the stack that is."""

    def __init__(self, block: keras.Layer, name: str) -> None:
        super().__init__(name=name, trainable=block.trainable)
        self.block = block

    @property
    def layers(self) -> Sequence[keras.Layer]:
        return getattr(self.block, "layers", [])

    def build(self, input_shape: Shape) -> None:
        """Keras records the shape for the summary. The stack has built the block."""

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape


def rows(
    blocks: Sequence[keras.Layer], levels: Sequence[int], shapes: Sequence[Shape] | None
) -> Sequence[keras.Layer]:
    """Returns a layer for each step.

    Args:
        blocks: Each step's block.
        levels: Each step's level.
        shapes: The state's shape at each step, or None if the stack has not been built.
    """
    # Keras would write the layers of a real list into every saved file.
    found = collections.UserList[keras.Layer]()
    for step, (block, level) in enumerate(zip(blocks, levels, strict=True)):
        kind = type(type(block).__name__, (_Row,), {})  # A summary prints the class's name.
        found.append(kind(block, f"step_{step}_level_{level}"))
        if shapes:
            found[-1].build(shapes[step])
    return found
