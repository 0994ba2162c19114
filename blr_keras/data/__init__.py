"""Readers, label rules and writers. Importing this package imports no TensorFlow."""

from blr_keras.data.formats.registry import open_volume
from blr_keras.data.formats.source import Source, array_source
from blr_keras.data.labels.coding import UNLABELLED, Coding
from blr_keras.data.labels.placement import MaskSet
from blr_keras.data.labels.slices import (
    LabelRules,
    Labels,
    labels_from_arrays,
    merge_codings,
    read_labels,
)
from blr_keras.data.memory import available_memory, require_memory
from blr_keras.data.writers import write_masks, write_probabilities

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
    "merge_codings",
    "open_volume",
    "read_labels",
    "require_memory",
    "write_masks",
    "write_probabilities",
]
