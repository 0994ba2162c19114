"""Keeps the true reason why a layer's weights did not load."""

import functools
import weakref
from collections.abc import Callable, Mapping
from typing import Any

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
