"""The state that a Keras optimizer keeps for a weight.

Keras has no public way to it, so this is the one place that uses its private names.
"""

from collections.abc import Iterator, Sequence

import keras


def momentum(optimizer: keras.optimizers.Adam, weight: keras.Variable) -> keras.Variable:
    return optimizer._momentums[optimizer._get_variable_index(weight)]


def by_kind(
    optimizer: keras.Optimizer | None, weights: Sequence[keras.Variable]
) -> Iterator[list[keras.Variable]]:
    """Yields the slots of `weights` for each kind of state, such as each of Adam's moments."""
    if optimizer is None or not optimizer.built:
        return
    # Optimizers keep their slots in lists that run parallel to the weights.
    for values in list(vars(optimizer).values()):
        if isinstance(values, list) and len(values) == len(optimizer._trainable_variables):
            pairs = [(values[optimizer._get_variable_index(w)], w) for w in weights]
            if all(s is not w and getattr(s, "shape", None) == w.shape for s, w in pairs):
                yield [slot for slot, _ in pairs]
