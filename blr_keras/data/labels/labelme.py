"""The shapes that labelme saves, in a JSON file for each frame."""

import base64
import functools
import io
import math
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from blr_keras.data.formats.image_file import Pixels
from blr_keras.data.formats.source import Segment
from blr_keras.data.labels.annotations import interpreting, stem_of, whole_number
from blr_keras.data.labels.placement import Loaders, MaskSet, Placement

_SPECIAL_IDS = {"_background_": 0, "background": 0, "__ignore__": -1}
_LINE_WIDTH, _POINT_RADIUS = 10, 5  # As labelme itself draws them.


def is_labelme(content: Any) -> bool:
    """Whether JSON is a file of labelme's."""
    return isinstance(content, dict) and ("shapes" in content or "imagePath" in content)


class LabelmeFiles(MaskSet):
    """Objects are numbered from 1 in the order of their names. Later shapes cover earlier ones."""

    def __init__(self, path: Path, files: Mapping[Path, Mapping[str, Any]]) -> None:
        self.path, self._files = path, files

    def place(self, placement: Placement) -> Loaders:
        paths, known = list(self._files), set(placement.source.all_frame_names)
        stems = [self._frame_name(path, known) for path in paths]
        placed, rule = placement.pair(self.path, stems, paths)
        self.notes = [rule]
        names, turned = set(), {}
        for index, number in placed.items():
            path, content = paths[number], self._files[paths[number]]
            with interpreting(path, "labelme"):
                names |= {_name(shape) for shape in content["shapes"]}
                size = whole_number(content["imageHeight"]), whole_number(content["imageWidth"])
            turned[index] = size, placement.is_transposed(size, str(path))
        objects = sorted(name for name in names if name.lower() not in _SPECIAL_IDS)
        ids = {name: id_ for id_, name in enumerate(objects, start=1)}
        self.segments = [Segment(id_, name) for name, id_ in ids.items()]
        return {
            index: (str(paths[n]), functools.partial(self._draw, paths[n], ids, *turned[index]))
            for index, n in placed.items()
        }

    def _frame_name(self, path: Path, known: set[str]) -> str:
        """A file that was saved under another name still names its picture."""
        with interpreting(path, "labelme"):
            pictured = stem_of(self._files[path].get("imagePath") or "")
        return pictured if path.stem not in known and pictured in known else path.stem

    def _draw(
        self, path: Path, ids: Mapping[str, int], size: tuple[int, int], is_transposed: bool
    ) -> Pixels:
        canvas = Image.new("I", size[::-1])
        with interpreting(path, "labelme"):
            for shape in self._files[path]["shapes"]:
                name = _name(shape)
                _draw_shape(canvas, shape, ids.get(name) or _SPECIAL_IDS[name.lower()])
        values = np.asarray(canvas)
        return Pixels((values.T if is_transposed else values)[..., None])


def _name(shape: Mapping[str, Any]) -> str:
    if shape["label"] is None or not str(shape["label"]).strip():
        raise ValueError("a shape has no label")
    return unicodedata.normalize("NFC", str(shape["label"]).strip())


def _draw_shape(canvas: Image.Image, shape: Mapping[str, Any], id_: int) -> None:
    points = [(float(x), float(y)) for x, y in shape["points"]]
    if not points or not all(abs(value) < 1e6 for point in points for value in point):
        raise ValueError(f"a shape has the points {shape['points']}")
    draw, kind = ImageDraw.Draw(canvas), shape.get("shape_type") or "polygon"
    xs, ys = zip(*points, strict=True)
    if kind in ("polygon", "oriented_rectangle", "rotation"):
        draw.polygon(points, fill=id_, outline=id_)
    elif kind == "rectangle":
        draw.rectangle((min(xs), min(ys), max(xs), max(ys)), fill=id_)
    elif kind == "circle":
        draw.circle(points[0], math.dist(*points), fill=id_)
    elif kind in ("line", "linestrip"):
        draw.line(points, fill=id_, width=_LINE_WIDTH)
    elif kind == "point":
        draw.circle(points[0], _POINT_RADIUS, fill=id_)
    elif kind == "mask":
        with Image.open(io.BytesIO(base64.b64decode(shape["mask"])), formats=["PNG"]) as patch:
            inside = Image.fromarray(np.asarray(patch.convert("L")) > 0)
        draw.bitmap((int(min(xs)), int(min(ys))), inside, fill=id_)
    else:
        raise ValueError(f"a shape is of the unknown type {kind!r}")
