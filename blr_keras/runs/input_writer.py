"""Writing one input's own results: its masks, and whatever else `Destinations` names."""

import itertools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from blr_keras import data, evaluation
from blr_keras.data.disk_cache import DiskCache
from blr_keras.data.labels.cleaning import list_values
from blr_keras.errors import InputError
from blr_keras.evaluation.objects.table import reslice
from blr_keras.evaluation.sizes import Row
from blr_keras.runs.inputs import name_source
from blr_keras.runs.records import Result

if TYPE_CHECKING:
    from blr_keras.pipeline.prediction import Prediction


class InputWriter:
    """Takes the prediction for each volume of an input, and writes its results after the last.

    Only a 3D+time stack has several volumes. The earlier predictions then wait in a disk cache,
    and numbered objects keep their numbers from one time to the next.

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
        self._masks, self._probabilities = list[DiskCache](), DiskCache(())
        self._linker = TimeLinker(label_map)
        self._sizes: list[Row] = []
        self._cutout_class = find_cutout_class(cutout_id, label_map)

    def add(self, prediction: "Prediction", source: data.Source) -> Iterable[np.ndarray]:
        """Takes the prediction for the next volume, and returns its masks as they are written.

        Like those of the prediction, they are slices of its axis.
        """
        masks: Iterable[np.ndarray] = prediction.masks
        if source.time is not None:
            self._masks.append(self._linker.follow(prediction))
            if self._label_map.is_instances:
                masks = reslice(self._masks[-1], 0, prediction.axis, source)
        if "sizes" in self._results:
            self._sizes += evaluation.size_rows(
                name_source(source), prediction.masks, prediction.axis, source, self._label_map
            )
        if (source.time or 0) < source.times - 1:
            if "probabilities" in self._results:
                self._probabilities.extend(prediction.probabilities())
            return masks
        for kind, result in self._results.items():
            with result.writing(self._origin) as partial:
                self.write(kind, partial, prediction, source)
        return masks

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
                frames = itertools.chain(*self._masks) if self._masks else prediction.frames()
                stored = itertools.chain(*self._masks or [prediction.masks])
                data.write_masks(path, frames, source, self._label_map.for_masks(stored))
            case "probabilities":
                frames = itertools.chain(self._probabilities, prediction.probabilities())
                data.write_values(path, frames, source)
            case "overlay":
                evaluation.write_overlay(path, prediction.frames(), source, self._label_map)
            case "cutouts":
                self._require_cutout_object(prediction)
                evaluation.write_cutouts(
                    path,
                    prediction.frames(),
                    source,
                    probabilities=prediction.probabilities(),
                    only=self._cutout_class,
                    is_instances=self._label_map.is_instances,
                )
            case "sizes":
                evaluation.write_sizes(path, self._sizes)

    def _require_cutout_object(self, prediction: "Prediction") -> None:
        number = self._cutout_class if self._label_map.is_instances else None
        if number and not any(number in mask for mask in prediction.masks):
            raise InputError(f"No object has the number {number}. Give another --cutout_id.")


class TimeLinker:
    """Gives the objects at each time of a stack the numbers of those that they overlap before."""

    def __init__(self, label_map: data.LabelMap) -> None:
        from blr_keras.evaluation.objects.watershed import Tracker  # It loads scikit-image.

        self._tracker = Tracker() if label_map.is_instances else None

    def follow(self, prediction: "Prediction") -> DiskCache:
        """Returns the frames of the next time's masks. Classes stay as they are."""
        frames = DiskCache(prediction.frames(), None, pack_all=True)
        return self._tracker.follow(frames) if self._tracker else frames


def find_cutout_class(id_: int | None, label_map: data.LabelMap) -> int | None:
    """Returns the class index of a `--cutout_id`, and refuses one that is no object's."""
    if label_map.is_instances and id_ and id_ > 0:  # Only the masks tell which numbers there are.
        return id_
    objects = [each for each in label_map.ids if each]
    if id_ is not None and id_ not in objects:
        raise InputError(
            f"--cutout_id takes the id of an object ({list_values(objects)}), not {id_}."
        )
    return None if id_ is None else label_map.ids.index(id_)
