"""COCO's polygons and run-length masks, through pycocotools."""

import collections
import functools
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data.formats.image_file import Pixels, natural_order
from blr_keras.data.formats.source import Segment
from blr_keras.data.labels.annotations import interpreting, stem_of, whole_number
from blr_keras.data.labels.placement import Loaders, MaskSet, Placement
from blr_keras.errors import InputError, import_format

_TOOL = "the COCO format"


def is_coco(content: Any) -> bool:
    """Whether JSON is a COCO data set."""
    return isinstance(content, dict) and {"images", "annotations"} <= content.keys()


class CocoFile(MaskSet):
    """The ids are the categories'. Pictures without annotations are unlabelled."""

    def __init__(self, path: Path, content: Mapping[str, Any]) -> None:
        self.path, self._masks = path, import_format("pycocotools.mask", path)
        with interpreting(path, _TOOL):
            names = {whole_number(each["id"]): each["name"] for each in content["categories"]}
            names = {
                k: unicodedata.normalize("NFC", str(v or "")).strip() for k, v in names.items()
            }
            images = {_key(image["id"]): image for image in content["images"]}
            if len(images) < len(content["images"]):
                raise ValueError("two images have the same id")
            by_image, used = collections.defaultdict(list), set()
            for annotation in content["annotations"]:
                image, category = _key(annotation["image_id"]), annotation["category_id"]
                if image not in images or whole_number(category) not in names:
                    raise ValueError(f"the image {image} or the category {category} is not listed")
                by_image[image].append(annotation)
                used.add(whole_number(category))
            self._images = sorted(
                (
                    (stem_of(images[key]["file_name"]), images[key], by_image[key])
                    for key in by_image
                ),
                key=lambda entry: natural_order(entry[0]),
            )
        self._blank_count = len(images) - len(by_image)
        # Some exporters number the objects from 0, which here is the background.
        self._shift = int(0 in used and names[0].lower().strip("_") != "background")
        self.segments = [
            Segment(id_ + self._shift, name) for id_, name in names.items() if id_ in used
        ]

    def place(self, placement: Placement) -> Loaders:
        if not self._images:
            raise InputError(f"{self.path} holds no annotations. Export it again, with its masks.")
        stems = [stem for stem, _, _ in self._images]
        shown = [Path(f"{self.path}: {stem}") for stem in stems]
        placed, rule = placement.pair(self.path, stems, shown)
        self.notes = [rule]
        if self._blank_count:
            self.notes = [rule, f"{self._blank_count} pictures without annotations are unlabelled"]
        loaders = {}
        for index, number in placed.items():
            _, image, annotations = self._images[number]
            with interpreting(self.path, _TOOL):
                size = whole_number(image["height"]), whole_number(image["width"])
            is_transposed = placement.is_transposed(size, str(shown[number]))
            draw = functools.partial(self._draw, annotations, size, is_transposed)
            loaders[index] = str(shown[number]), draw
        return loaders

    def _draw(
        self, annotations: Sequence[Mapping[str, Any]], size: tuple[int, int], is_transposed: bool
    ) -> Pixels:
        values = np.zeros(size, np.int32)
        with interpreting(self.path, _TOOL):
            insides = [self._inside(annotation, size) for annotation in annotations]
            # COCO has no order of depth, so small objects go on top of large ones.
            for index in np.argsort([-np.count_nonzero(i) for i in insides], kind="stable"):
                values[insides[index]] = (
                    whole_number(annotations[index]["category_id"]) + self._shift
                )
        return Pixels((values.T if is_transposed else values)[..., None])

    def _inside(self, annotation: Mapping[str, Any], size: tuple[int, int]) -> np.ndarray:
        """pycocotools trusts what it is given, so all is checked first."""
        outline = annotation.get("segmentation")
        if not outline:
            raise InputError(
                f"Annotation {annotation.get('id')} of {self.path} has no outline, at most a box. "
                "Export polygons or masks, and leave out the boxes."
            )
        if isinstance(outline, dict):
            if tuple(map(whole_number, outline["size"])) != size:
                raise ValueError(f"a mask of size {outline['size']} is on a picture of {size}")
            encoded = {"size": list(size), "counts": outline["counts"]}
            if isinstance(outline["counts"], list):
                counts = list(map(whole_number, outline["counts"]))
                if sum(counts) != size[0] * size[1]:
                    raise ValueError("the runs of a mask do not fill its picture")
                encoded = self._masks.frPyObjects({**encoded, "counts": counts}, *size)
        else:
            parts = outline if isinstance(outline[0], list) else [outline]
            polygons = [np.array(part, float).reshape(-1, 2) for part in parts]
            if not all(len(points) > 2 and np.abs(points).max() < 1e6 for points in polygons):
                raise ValueError("a polygon has fewer than three points, or one that is no number")
            flat = [points.ravel().tolist() for points in polygons]
            encoded = self._masks.merge(self._masks.frPyObjects(flat, *size))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # Its own use of NumPy.
            inside = self._masks.decode(encoded)
        # Runs that are cut short leave the rest of the picture undefined.
        runs = encoded["counts"]
        if isinstance(runs, str) and self._masks.encode(inside)["counts"] != runs.encode():
            raise ValueError("the runs of a mask do not fill its picture")
        return inside > 0


def _key(id_: Any) -> str:
    """Ids of images may be numbers or text."""
    return str(int(id_) if isinstance(id_, float) else id_)
