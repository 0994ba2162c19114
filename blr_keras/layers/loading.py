"""Finds out which weights did not load, and the true reason."""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import keras
import numpy as np

Load = Callable[[Any, Any], None]

# For each file that is being read, the message of each layer that has refused it, by its `id`.
_messages = weakref.WeakKeyDictionary[Any, dict[int, str]]()


def keeps_first_error(load: Load) -> Load:
    """Decorates `load_own_variables` so that it repeats its first error for the same file.

    After an error, Keras tries the layer again under every other attribute that leads to it. The
    file has nothing there, and Keras reports only that last failure: "received 0 variables".
    """

    @functools.wraps(load)
    def wrapper(layer: Any, store: Any) -> None:
        messages = {} if isinstance(store, Mapping) else _messages.setdefault(store, {})
        is_empty = not store.keys()
        if is_empty and id(layer) in messages:
            raise ValueError(messages[id(layer)])
        try:
            load(layer, store)
        except ValueError as error:
            messages[id(layer)] = str(error)
            raise

    return wrapper


@contextlib.contextmanager
def finding_skipped(layers: Sequence[keras.Layer]) -> Iterator[list[keras.Variable]]:
    """Yields a list that, after a load within, holds the layers' weights that were not loaded.

    Keras tells only a warning what it skips. So the weights are NaN during the load.
    """
    weights = {id(w): w for layer in layers for w in layer.weights if "float" in w.dtype}
    before = [(weight, weight.numpy()) for weight in weights.values()]
    skipped: list[keras.Variable] = []
    for weight, value in before:
        weight.assign(np.full_like(value, np.nan))
    try:
        yield skipped
    finally:
        for weight, value in before:
            if np.isnan(weight.numpy()).any():
                skipped.append(weight)
                weight.assign(value)
