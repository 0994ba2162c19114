"""Readers, label rules and writers. Importing this package imports no TensorFlow."""

from blr_keras.data.formats.registry import open_time_points, open_volume
from blr_keras.data.formats.source import Source, array_source
from blr_keras.data.geometry import Geometry
from blr_keras.data.labels.label_map import UNLABELLED, LabelMap
from blr_keras.data.labels.placement import MaskSet
from blr_keras.data.labels.slices import (
    LabelRules,
    Labels,
    labels_from_arrays,
    merge_label_maps,
    read_labels,
)
from blr_keras.data.memory import available_memory, require_memory, require_temporary_space
from blr_keras.data.writers import write_masks, write_values

__all__ = [
    "UNLABELLED",
    "Geometry",
    "LabelMap",
    "LabelRules",
    "Labels",
    "MaskSet",
    "Source",
    "array_source",
    "available_memory",
    "labels_from_arrays",
    "merge_label_maps",
    "open_time_points",
    "open_volume",
    "read_labels",
    "require_memory",
    "require_temporary_space",
    "write_masks",
    "write_values",
]
