"""CVAT's "Segmentation mask" export: coloured masks, and a `labelmap.txt` that names them."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from blr_keras.data.formats.image_file import Picture, Pixels
from blr_keras.data.formats.source import Segment
from blr_keras.data.labels.cleaning import clean
from blr_keras.data.labels.exports.json_fields import class_name
from blr_keras.data.labels.label_map import DAVIS_PALETTE, UNLABELLED, VOID_ID, colour_at
from blr_keras.data.labels.placement import MaskFiles
from blr_keras.errors import InputError
from blr_keras.files import read_text

_CLASS_FOLDER, _INSTANCE_FOLDER = "SegmentationClass", "SegmentationObject"
_LINE = re.compile(r"(?P<name>.+?):(?P<colour> *\d{1,3} *, *\d{1,3} *, *\d{1,3} *)(:[^:]*){0,2}")
_BLACK, _VOID_COLOUR = b"\0\0\0", colour_at(DAVIS_PALETTE, VOID_ID)


def open_pictures(path: Path, pictures: Sequence[Picture]) -> MaskFiles:
    """Opens masks, under the `labelmap.txt` that is in their folder or beside it, if any is."""
    folder = pictures[0].path.absolute().parent
    listings = (place / "labelmap.txt" for place in (folder, folder.parent))
    listing = next(filter(Path.is_file, listings), None)
    # The colours of instances number the objects, whatever their classes.
    if listing is None or folder.name == _INSTANCE_FOLDER:
        return MaskFiles(path, pictures)
    lines = [line.strip() for line in read_text(listing).splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    if folder.name != _CLASS_FOLDER and not any("::" in x or _LINE.fullmatch(x) for x in lines):
        return MaskFiles(path, pictures)  # Other tools have files of that name too.
    return _CvatMasks(path, pictures, listing, _read_labelmap(listing, lines))


def _read_labelmap(path: Path, lines: Sequence[str]) -> list[Segment]:
    """Returns the classes: the background as id 0, and the others from 1 in the file's order."""
    segments, next_id = [], 1
    for line in lines:
        match = _LINE.fullmatch(line)
        channels = [int(part) for part in match["colour"].split(",")] if match else []
        if not match or max(channels) > 255:
            raise InputError(
                f"{path} has the line {line[:80]!r}, where CVAT has one like 'leaf:48,112,32::'. "
                "Correct it, or export the masks again."
            )
        name = class_name(match["name"])
        is_background = name.lower().strip("_") == "background"
        segments.append(Segment(0 if is_background else next_id, name, bytes(channels)))
        next_id += not is_background
    if not segments:
        raise InputError(f"{path} lists no labels. Export the masks again, or remove the file.")
    if all(segment.id and segment.colour != _BLACK for segment in segments):
        segments.append(Segment(0, "", _BLACK))
    return segments


class _CvatMasks(MaskFiles):
    """Masks whose colours stand for the classes in the file `listing`, a `labelmap.txt`."""

    def __init__(
        self, path: Path, pictures: Sequence[Picture], listing: Path, segments: Sequence[Segment]
    ) -> None:
        super().__init__(path, pictures)
        self._listing, self._listed = listing, segments

    def read_classes(self, numbers: Sequence[int]) -> None:
        super().read_classes(numbers)
        self.segments = self.segments or self._listed
        self.notes = [*self.notes, f"classes as in {self._listing.name}"]

    def draw(self, number: int) -> Pixels:
        pixels, name = super().draw(number), str(self.files[number])
        mask = clean(pixels, name)
        is_rgb = pixels.values.shape[2] == 3
        if not (is_rgb or mask.palette):
            return pixels  # Exported without colours, so the values are the ids.
        ids = []
        for colour in map(mask.colour, mask.levels):
            listed = {segment.id for segment in self._listed if segment.colour == colour}
            if len(listed) == 1 or (not listed and colour == _VOID_COLOUR):
                ids.append(min(listed, default=UNLABELLED))
            elif not mask.is_colour and (mask.palette or not listed):
                return pixels  # The indices of a palette, or greys, are ids as they are.
            else:
                raise InputError(
                    f"{name} has the colour {','.join(map(str, colour))}, which {self._listing} "
                    f"gives to {len(listed)} labels. Give each label one colour of its own."
                )
        return Pixels(np.array(ids, np.int32)[np.searchsorted(mask.levels, mask.values), None])
