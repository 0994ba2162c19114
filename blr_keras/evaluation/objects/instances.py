"""The objects as a label volume in which each has its own number."""

from collections.abc import Iterable

import numpy as np

from blr_keras.data.formats.source import Source
from blr_keras.data.labels.label_map import LabelMap
from blr_keras.data.writers import write_masks
from blr_keras.evaluation.objects.components import Components
from blr_keras.evaluation.objects.table import ObjectMasks
from blr_keras.files import PathLike


def write_instances(
    path: PathLike, frames: Iterable[np.ndarray], source: Source, label_map: LabelMap
) -> None:
    """Writes masks whose ids are the table's numbers of the objects.

    Args:
        path: As for `write_masks`.
        frames: The class indices of the input's frames. They are gone through twice.
        source: The input, whose geometry the file gets.
        label_map: What the classes stand for.
    """
    found = Components(ObjectMasks(frames, label_map))
    write_masks(path, found.numbered(), source, LabelMap(tuple(range(found.count + 1))))
