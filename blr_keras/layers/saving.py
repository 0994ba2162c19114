"""The format version that every saved layer carries."""

from typing import Any, Self

import keras

FORMAT_VERSION = 2

register = keras.saving.register_keras_serializable(package="blr_keras")


def check_version(version: int, what: str) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {what} was saved in format {version} by a newer blr_keras; this one reads "
            f"formats up to {FORMAT_VERSION}. Upgrade blr_keras to open it."
        )


def current_config(config: dict[str, Any], owner: str) -> dict[str, Any]:
    """A saved config as today's constructor arguments. Migrations of older formats belong here."""
    config = dict(config)
    check_version(config.pop("format_version", FORMAT_VERSION), owner)
    return config


class VersionedLayer(keras.layers.Layer):
    """A layer that puts the format version in its config, and refuses a newer one."""

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "format_version": FORMAT_VERSION}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**keras.saving.deserialize_keras_object(current_config(config, cls.__name__)))
