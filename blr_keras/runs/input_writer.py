"""Writing one input's own results: its masks, and whatever else `Destinations` names."""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from blr_keras import data, evaluation
from blr_keras.data.disk_cache import DiskCache
from blr_keras.data.labels.cleaning import list_values
from blr_keras.errors import InputError
from blr_keras.evaluation.sizes import Row
from blr_keras.runs.inputs import name_source
from blr_keras.runs.records import Result

if TYPE_CHECKING:
    from blr_keras.pipeline.prediction import Prediction


class InputWriter:
    """Takes the prediction for each volume of an input, and writes its results after the last.

    Only a 3D+time stack has several volumes. The earlier predictions then wait in a disk cache.

    Args:
        results: The results to write, by kind.
        label_map: What the classes stand for.
        origin: What the results are made from, for their records.
        cutout_id: The one object that cut-outs show, if not all.
    """

    def __init__(
        self,
        results: Mapping[str, Result],
        label_map: data.LabelMap,
        origin: str,
        cutout_id: int | None = None,
    ) -> None:
        self._results, self._label_map = results, label_map
        self._origin = origin
        self._masks, self._probabilities = DiskCache((), None), DiskCache(())
        self._sizes: list[Row] = []
        self._cutout_class = find_cutout_class(cutout_id, label_map)

    def add(self, prediction: "Prediction", source: data.Source) -> None:
        """Takes the prediction for the next volume."""
        if "sizes" in self._results:
            self._sizes += evaluation.size_rows(
                name_source(source), prediction.masks, prediction.axis, source, self._label_map
            )
        if (source.time or 0) < source.times - 1:
            self._masks.extend(prediction.frames())
            if "probabilities" in self._results:
                self._probabilities.extend(prediction.probabilities())
            return
        for kind, result in self._results.items():
            with result.writing(self._origin) as partial:
                self.write(kind, partial, prediction, source)

    def write(self, kind: str, path: Path, prediction: "Prediction", source: data.Source) -> None:
        """Writes one result.

        Args:
            kind: A field of `Destinations`.
            path: Where to write it.
            prediction: The prediction for `source`.
            source: The input's last volume, whose format and geometry the result takes.
        """
        match kind:
            case "masks":
                frames = itertools.chain(self._masks, prediction.frames())
                data.write_masks(path, frames, source, self._label_map)
            case "probabilities":
                frames = itertools.chain(self._probabilities, prediction.probabilities())
                data.write_values(path, frames, source)
            case "overlay":
                evaluation.write_overlay(path, prediction.frames(), source, self._label_map)
            case "cutouts":
                evaluation.write_cutouts(
                    path,
                    prediction.frames(),
                    source,
                    probabilities=prediction.probabilities(),
                    only=self._cutout_class,
                )
            case "sizes":
                evaluation.write_sizes(path, self._sizes)


def find_cutout_class(id_: int | None, label_map: data.LabelMap) -> int | None:
    """Returns the class index of a `--cutout_id`, and refuses one that is no object's."""
    objects = [each for each in label_map.ids if each]
    if id_ is not None and id_ not in objects:
        raise InputError(
            f"--cutout_id takes the id of an object ({list_values(objects)}), not {id_}."
        )
    return None if id_ is None else label_map.ids.index(id_)
