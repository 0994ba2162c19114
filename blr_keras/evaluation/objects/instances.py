"""The objects as a label volume in which each has its own number."""

from collections.abc import Iterable

from blr_keras.data.formats.source import Source
from blr_keras.data.labels.label_map import LabelMap
from blr_keras.data.writers import write_masks
from blr_keras.evaluation.objects.components import Components
from blr_keras.evaluation.objects.reading import StoredMasks
from blr_keras.evaluation.objects.table import ObjectMasks
from blr_keras.files import PathLike


def write_instances(
    path: PathLike, volumes: Iterable[StoredMasks], source: Source, count: int
) -> None:
    """Writes masks whose ids are the table's numbers of the objects.

    Args:
        path: As for `write_masks`.
        volumes: The input's masks: those of each time for a stack, and otherwise one set.
        source: The input, whose geometry the file gets.
        count: The most objects that any of the volumes has.
    """
    found = (Components(ObjectMasks(masks, masks.label_map)) for masks in volumes)
    frames = (frame for each in found for frame in each.numbered())
    write_masks(path, frames, source, LabelMap(tuple(range(count + 1))))
