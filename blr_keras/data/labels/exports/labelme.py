"""The shapes that labelme saves, in a JSON file for each frame."""

import base64
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from blr_keras.data.alignment.slice_order import slice_names
from blr_keras.data.formats.image_file import Pixels
from blr_keras.data.formats.source import Segment, Source
from blr_keras.data.labels.exports import outlines
from blr_keras.data.labels.exports.json_fields import (
    class_name,
    interpreting,
    stem_of,
    whole_number,
)
from blr_keras.data.labels.placement import MaskPictures

_SPECIAL_IDS = {"_background_": 0, "background": 0, "__ignore__": -1}
_LINE_WIDTH, _POINT_RADIUS = 10, 5  # As labelme itself draws them.


def is_labelme(content: Any) -> bool:
    """Whether JSON is a file of labelme's."""
    return isinstance(content, dict) and ("shapes" in content or "imagePath" in content)


class LabelmeFiles(MaskPictures):
    """Objects are numbered from 1 in the order of their names. Later shapes cover earlier ones."""

    def __init__(self, path: Path, files: Mapping[Path, Mapping[str, Any]]) -> None:
        self.path, self.files, self._contents = path, list(files), list(files.values())

    def list_names(self, source: Source) -> list[str]:
        """Returns each file's own name, or its `imagePath` if only that is a frame's."""
        known, names = {*source.all_frame_names, *slice_names(source)}, []
        for path, content in zip(self.files, self._contents, strict=True):
            with interpreting(path, "labelme"):
                pictured = stem_of(content.get("imagePath") or "")
            names.append(pictured if path.stem not in known and pictured in known else path.stem)
        return names

    def read_classes(self, numbers: Sequence[int]) -> None:
        names, skipped = set(), 0
        for number in numbers:
            with interpreting(self.files[number], "labelme"):
                shapes = self._contents[number]["shapes"]
                skipped += sum(map(_lacks_area, shapes))
                names |= {_name(shape) for shape in shapes if not _lacks_area(shape)}
        outlines.warn_of_skipped(self.path, skipped)
        objects = sorted(name for name in names if name.lower() not in _SPECIAL_IDS)
        self._ids = {name: id_ for id_, name in enumerate(objects, start=1)}
        self.segments = [Segment(id_, name) for name, id_ in self._ids.items()]

    def read_size(self, number: int) -> tuple[int, int]:
        content = self._contents[number]
        with interpreting(self.files[number], "labelme"):
            return whole_number(content["imageHeight"]), whole_number(content["imageWidth"])

    def draw(self, number: int) -> Pixels:
        path, size = self.files[number], self.read_size(number)
        canvas, limit = Image.new("I", size[::-1]), outlines.LengthLimit(path, size)
        with interpreting(path, "labelme"):
            for shape in self._contents[number]["shapes"]:
                if not _lacks_area(shape):
                    id_ = self._ids.get(_name(shape)) or _SPECIAL_IDS[_name(shape).lower()]
                    _draw_shape(canvas, shape, id_, limit)
        return Pixels(np.asarray(canvas)[..., None])


def _name(shape: Mapping[str, Any]) -> str:
    if not (name := class_name(shape["label"])):
        raise ValueError("a shape has no label")
    return name


def _kind(shape: Mapping[str, Any]) -> str:
    return shape.get("shape_type") or "polygon"


def _lacks_area(shape: Mapping[str, Any]) -> bool:
    """Whether a shape is a polygon of one or two points, as an accidental click leaves."""
    return _kind(shape) == "polygon" and len(outlines.as_points(shape["points"])) < 3


def _draw_shape(
    canvas: Image.Image, shape: Mapping[str, Any], id_: int, limit: outlines.LengthLimit
) -> None:
    """Fills an entry of "shapes" with an id, and counts its outline towards the picture's limit."""
    corners = outlines.as_points(shape["points"])
    if not len(corners):
        raise ValueError("a shape has no points")
    draw, kind = ImageDraw.Draw(canvas), _kind(shape)
    points = [(x, y) for x, y in corners.tolist()]
    (left, top), (right, bottom) = corners.min(axis=0), corners.max(axis=0)
    limit.add(corners)
    if kind in ("polygon", "oriented_rectangle", "rotation"):
        clipped = outlines.clip_polygon(corners, canvas.size[::-1])
        if len(clipped):
            draw.polygon(clipped.ravel().tolist(), fill=id_, outline=id_)
    elif kind == "rectangle":
        draw.rectangle((left, top, right, bottom), fill=id_)
    elif kind == "circle":
        if len(points) != 2:
            raise ValueError(f"a circle has {len(points)} points, not its centre and one other")
        radius = math.dist(*points)
        limit.add(corners[0] + [[-radius], [radius]])
        _draw_circle(canvas, points[0], radius, id_)
    elif kind in ("line", "linestrip"):
        draw.line(points, fill=id_, width=_LINE_WIDTH)
    elif kind == "point":
        draw.circle(points[0], _POINT_RADIUS, fill=id_)
    elif kind == "mask":
        inside = _decode_mask(shape["mask"], canvas.size)
        limit.add(np.array([(0, 0), inside.size]))
        draw.bitmap((int(left), int(top)), inside, fill=id_)
    else:
        raise ValueError(f"a shape is of the unknown type {kind!r}")


def _draw_circle(canvas: Image.Image, centre: tuple[float, float], radius: float, id_: int) -> None:
    draw = ImageDraw.Draw(canvas)
    if radius <= max(canvas.size):
        draw.circle(centre, radius, fill=id_)
        return
    # Pillow would trace all of the circle, however little of it is on the picture.
    x, y = centre
    for row in range(canvas.height):
        if abs(row - y) <= radius:
            reach = math.sqrt(radius**2 - (row - y) ** 2)
            first, last = max(math.ceil(x - reach), 0), min(math.floor(x + reach), canvas.width)
            if first <= last:
                draw.rectangle((first, row, last, row), fill=id_)


def _decode_mask(text: str, picture_size: tuple[int, int]) -> Image.Image:
    """Returns the bitmap of a shape of type "mask", which is a PNG in base64."""
    try:
        with Image.open(io.BytesIO(base64.b64decode(text)), formats=["PNG"]) as patch:
            if patch.width > 2 * picture_size[0] or patch.height > 2 * picture_size[1]:
                raise ValueError("a shape's mask is far larger than its picture")
            return Image.fromarray(np.asarray(patch.convert("L")) > 0)
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError("a shape's mask is not a readable PNG") from error
