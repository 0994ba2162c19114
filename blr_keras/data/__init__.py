"""Readers, label rules and writers. Importing this package imports no TensorFlow."""

from blr_keras.data.coding import UNLABELLED, Coding
from blr_keras.data.davis_files import load_sequence
from blr_keras.data.formats import open_volume
from blr_keras.data.labels import (
    LabelRules,
    Labels,
    labels_from_arrays,
    merge_codings,
    read_labels,
)
from blr_keras.data.masks import MaskSet
from blr_keras.data.memory import available_memory, require_memory
from blr_keras.data.overlay import write_overlay
from blr_keras.data.source import Source, array_source
from blr_keras.data.writers import probabilities_suffix, write_masks, write_probabilities

__all__ = [
    "UNLABELLED",
    "Coding",
    "LabelRules",
    "Labels",
    "MaskSet",
    "Source",
    "array_source",
    "available_memory",
    "labels_from_arrays",
    "load_sequence",
    "merge_codings",
    "open_volume",
    "probabilities_suffix",
    "read_labels",
    "require_memory",
    "write_masks",
    "write_overlay",
    "write_probabilities",
]
