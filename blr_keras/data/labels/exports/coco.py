"""COCO's polygons and run-length masks. pycocotools rasterises the polygons."""

import collections
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data.formats.image_file import Pixels, natural_order
from blr_keras.data.formats.source import Segment, Source
from blr_keras.data.labels.exports import outlines
from blr_keras.data.labels.exports.json_fields import (
    class_name,
    interpreting,
    stem_of,
    whole_number,
)
from blr_keras.data.labels.exports.run_lengths import object_runs
from blr_keras.data.labels.placement import MaskPictures
from blr_keras.errors import InputError, import_format

_TOOL = "the COCO format"


def is_coco(content: Any) -> bool:
    """Whether JSON is a COCO data set."""
    return isinstance(content, dict) and {"images", "annotations"} <= content.keys()


class CocoFile(MaskPictures):
    """The ids are the categories'. Pictures without annotations are unlabelled."""

    def __init__(self, path: Path, content: Mapping[str, Any]) -> None:
        self.path, self._masks = path, import_format("pycocotools.mask", path)
        with interpreting(path, _TOOL):
            categories = content["categories"]
            names = {whole_number(each["id"]): class_name(each["name"]) for each in categories}
            images = {_key(image["id"]): image for image in content["images"]}
            if len(images) < len(content["images"]):
                raise ValueError("two images have the same id")
            by_image, used, skipped = collections.defaultdict(list), set(), 0
            for annotation in content["annotations"]:
                image, category = _key(annotation["image_id"]), annotation["category_id"]
                if image not in images or whole_number(category) not in names:
                    raise ValueError(f"the image {image} or the category {category} is not listed")
                parts = _polygons(annotation.get("segmentation"))
                skipped += sum(not _has_area(part) for part in parts)
                if not parts or any(map(_has_area, parts)):
                    by_image[image].append(annotation)
                    used.add(whole_number(category))
            self._images = sorted(
                (
                    (stem_of(images[key]["file_name"]), images[key], by_image[key])
                    for key in by_image
                ),
                key=lambda entry: natural_order(entry[0]),
            )
        outlines.warn_of_skipped(path, skipped)
        if not self._images:
            raise InputError(f"{path} holds no annotations. Export it again, with its masks.")
        self.files = [Path(f"{path}: {stem}") for stem, _, _ in self._images]
        self._blank_count = len(images) - len(by_image)
        # Some exporters number the objects from 0, which here is the background.
        self._shift = int(0 in used and names[0].lower().strip("_") != "background")
        self.segments = [
            Segment(id_ + self._shift, name) for id_, name in names.items() if id_ in used
        ]

    def list_names(self, source: Source) -> list[str]:
        return [stem for stem, _, _ in self._images]

    def read_classes(self, numbers: Sequence[int]) -> None:
        if count := self._blank_count:
            self.notes = [*self.notes, f"{count} pictures without annotations are unlabelled"]

    def read_size(self, number: int) -> tuple[int, int]:
        _, image, _ = self._images[number]
        with interpreting(self.path, _TOOL):
            return whole_number(image["height"]), whole_number(image["width"])

    def draw(self, number: int) -> Pixels:
        annotations, size = self._images[number][2], self.read_size(number)
        values = np.zeros(size[0] * size[1], np.int32)  # Column by column, as COCO counts.
        limit = outlines.LengthLimit(self.path, size)
        with interpreting(self.path, _TOOL):
            runs = [self._runs(annotation, size, limit) for annotation in annotations]
            # COCO has no order of depth, so small objects go on top of large ones.
            for index in np.argsort([-np.diff(each).sum() for each in runs], kind="stable"):
                id_ = whole_number(annotations[index]["category_id"]) + self._shift
                for start, stop in zip(*runs[index].T.tolist(), strict=True):
                    values[start:stop] = id_
        return Pixels(values.reshape(size[::-1]).T[..., None])

    def _runs(
        self, annotation: Mapping[str, Any], size: tuple[int, int], limit: outlines.LengthLimit
    ) -> np.ndarray:
        """Returns the (N, 2) starts and stops of the runs of pixels that an annotation covers."""
        outline, pixels = annotation.get("segmentation"), size[0] * size[1]
        if not outline:
            raise InputError(
                f"Annotation {annotation.get('id')} of {self.path} has no outline, at most a box. "
                "Export polygons or masks, and leave out the boxes."
            )
        if isinstance(outline, dict):
            if tuple(map(whole_number, outline["size"])) != size:
                raise ValueError(f"a mask of size {outline['size']} is on a picture of {size}")
            return object_runs(outline["counts"], pixels)
        if not isinstance(outline, list):
            raise ValueError(f"a segmentation is {outline!r}")
        runs = [np.empty((0, 2), np.int64)]
        for part in filter(_has_area, _polygons(outline)):
            # pycocotools allocates by the outline's length, and crashes if that fails.
            points = outlines.clip_polygon(outlines.as_points(part), size)
            limit.add(points)
            if len(points) > 2:
                (encoded,) = self._masks.frPyObjects([points.ravel().tolist()], *size)
                runs.append(object_runs(encoded["counts"], pixels))
        return np.concatenate(runs)


def _polygons(segmentation: Any) -> list[Any]:
    """Returns the polygons of a segmentation, each a list of coordinates. A mask has none."""
    if not isinstance(segmentation, list) or not segmentation:
        return []
    is_nested = isinstance(segmentation[0], list)
    # Three or more single points are one polygon, written as pairs.
    are_pairs = is_nested and len(segmentation) > 2 and all(len(p) == 2 for p in segmentation)
    return segmentation if is_nested and not are_pairs else [segmentation]


def _has_area(polygon: Sequence[Any]) -> bool:
    """Whether it has more than the one or two points that an accidental click leaves."""
    is_paired = len(polygon) > 0 and isinstance(polygon[0], list)
    return len(polygon) > (2 if is_paired else 4)


def _key(id_: Any) -> str:
    """Ids of images may be numbers or text."""
    return str(int(id_) if isinstance(id_, float) else id_)
