"""Single image files: finding them in a folder, and decoding them upright at full bit depth."""

import dataclasses
import io
import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageMode, PngImagePlugin

from blr_keras.data import units
from blr_keras.data.formats.source import NAMES_KEY, ReadOptions, Segment, names_as_json
from blr_keras.data.formats.tiff import TIFF_SUFFIXES, TiffSource
from blr_keras.data.geometry import Geometry, valid_spacing
from blr_keras.errors import InputError, optional_import, reading

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".webp", ".gif", ".pgm", ".ppm", ".pbm")
PICTURE_SUFFIXES_WITH_TIFF = PICTURE_SUFFIXES + TIFF_SUFFIXES
CASE_KEY = "case"  # In the text of a PNG mask that is a result of its own, not a frame.
TIME_KEY = "time series"  # Marks grey masks as frames; they look like any slices.
_SPACING_KEY = "spacing"
_MASK_WORDS, _DERIVED_WORDS = (
    re.compile(rf"(?<![a-z])(?:{words})s?(?![a-z])", re.IGNORECASE)
    for words in ("mask|label|seg|segmentation|annotation|gt", "flow|outline|overlay|cp_output")
)
_DEEP_PNG_CHANNELS = {"LA;16B": 2, "RGB;16B": 3, "RGBA;16B": 4}
# By EXIF orientation: whether to transpose, then the directions of rows and of columns.
_ORIENTATIONS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


@dataclasses.dataclass(frozen=True)
class Pixels:
    """A decoded picture: (H, W, C) values, which are indices if there is a palette."""

    values: np.ndarray
    alpha: np.ndarray | None = None
    palette: bytes | None = None
    is_lossy: bool = False

    def map(self, rearrange: Callable[[np.ndarray], np.ndarray]) -> "Pixels":
        """Returns the picture with its values and its alpha rearranged alike."""
        alpha = None if self.alpha is None else rearrange(self.alpha)
        return dataclasses.replace(self, values=rearrange(self.values), alpha=alpha)


@dataclasses.dataclass(frozen=True)
class Picture:
    """An image file. If `content` holds its bytes, `path` is only its name."""

    path: Path
    content: bytes | None = dataclasses.field(default=None, repr=False)

    def header(self) -> tuple[tuple[int, int, int], np.dtype]:
        """Returns the upright (H, W, C) and the dtype. A palette counts as RGB, and alpha not."""
        with reading(self.path):
            if self.path.suffix.lower() in TIFF_SUFFIXES:
                tiff = self._open_tiff()
                _, height, width, channels = tiff.shape
                channels = 3 if tiff.palette else channels - tiff.has_alpha
                dtype, orientation = tiff.dtype, tiff.orientation
            else:
                with self._open() as image:
                    if frame_count(image) > 1:
                        raise self._not_one_frame(frame_count(image))
                    width, height = image.size
                    mode, deep = ImageMode.getmode(image.mode), _deep_channels(image)
                    channels = 1 if deep == 2 or (mode.basemode == "L" and mode.mode != "P") else 3
                    dtype = np.dtype(np.uint16 if deep else mode.typestr).newbyteorder("=")
                    orientation = _orientation(image)
        if _ORIENTATIONS.get(orientation, (False,))[0]:
            height, width = width, height
        return (height, width, channels), dtype

    def decode(self) -> Pixels:
        """Returns the pixels the way up that viewers show them."""
        with reading(self.path):
            if self.path.suffix.lower() in TIFF_SUFFIXES:
                tiff = self._open_tiff()
                values, orientation = tiff.read()[0], tiff.orientation
                has_alpha, palette, is_lossy = tiff.has_alpha, tiff.palette, False
            else:
                with self._open() as image:
                    orientation, is_lossy = _orientation(image), image.format in ("JPEG", "MPO")
                    values = np.atleast_3d(self._values(image))
                    has_alpha = values.shape[2] in (2, 4)
                    palette = bytes(image.getpalette() or ()) if image.mode == "P" else None
        values = reorient(values, *_ORIENTATIONS.get(orientation, (False, 1, 1)))
        if has_alpha:
            return Pixels(values[..., :-1], values[..., -1])
        return Pixels(values, None, palette and palette.ljust(768, b"\0"), is_lossy)

    def calibration(self) -> tuple[tuple[float, ...] | None, str | None]:
        """Returns a pixel's two sizes or a voxel's three, and their unit.

        A microscope's TIFF states them, and so do the PNG masks that we write.
        """
        if self.path.suffix.lower() in TIFF_SUFFIXES:
            with reading(self.path):
                geometry = self._open_tiff().geometry
            return geometry.pixel_size, geometry.unit
        try:
            stated = json.loads(self.text(_SPACING_KEY) or "")
            sizes = valid_spacing(stated["sizes"], 2) or valid_spacing(stated["sizes"], 3)
            return sizes, units.normalise(stated["unit"])
        except (ValueError, TypeError, KeyError):  # No text, or that of another program.
            return None, None

    def text(self, key: str) -> str | None:
        """Returns what `save_mask` has stored in a PNG under a key."""
        if self.path.suffix.lower() != ".png":
            return None
        with reading(self.path), self._open() as image:
            return image.info.get(key)

    def _open(self) -> Image.Image:
        return Image.open(self.path if self.content is None else io.BytesIO(self.content))

    def _open_tiff(self) -> TiffSource:
        tiff = TiffSource(self.path, ReadOptions(), is_frame=True)
        if tiff.shape[0] > 1:
            raise self._not_one_frame(tiff.shape[0])
        return tiff

    def _not_one_frame(self, count: int) -> InputError:
        return InputError(
            f"{self.path} is a stack of {count} frames, but each file in a folder "
            "must be one frame. Give the path of the stack itself."
        )

    def _values(self, image: Image.Image) -> np.ndarray:
        if channels := _deep_channels(image):  # Pillow would keep only the upper eight bits.
            codecs = optional_import("imagecodecs", f"Reading the 16-bit colour PNG {self.path}")
            return codecs.png_decode(self.content or self.path.read_bytes())[..., :channels]
        opacities = image.info.get("transparency")
        if image.mode == "P" and isinstance(opacities, bytes) and len(set(opacities)) > 3:
            image = image.convert("RGBA")  # Its indices stand for degrees of opacity.
        if image.mode in ("CMYK", "YCbCr"):
            image = image.convert("RGB")
        # Pillow stores True as 255, which NumPy's fast paths do not expect of a bool.
        return np.asarray(image.convert("L")) > 0 if image.mode == "1" else np.asarray(image)


def reorient(values: np.ndarray, transpose: bool, rows: int, columns: int) -> np.ndarray:
    """Returns a view of a picture: transposed, and then with these steps (1 or -1) on its axes."""
    return (values.swapaxes(0, 1) if transpose else values)[::rows, ::columns]


def frame_count(image: Image.Image) -> int:
    """Returns the number of frames. The extra pictures in a camera's JPEG do not count."""
    return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)


def is_picture_name(name: str) -> bool:
    """Whether a file in a folder is a picture, rather than hidden or something else."""
    return not name.startswith(".") and name.lower().endswith(PICTURE_SUFFIXES_WITH_TIFF)


def natural_order(name: str) -> tuple[list[int | str], str]:
    """Returns a sort key that puts 2.png before 10.png."""
    parts = re.split(r"(\d+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def list_pictures(folder: Path) -> list[Picture]:
    """Returns the pictures in a folder, in natural order."""
    with reading(folder):
        files = [file for file in folder.iterdir() if is_picture_name(file.name)]
    files = sorted((f for f in files if not f.is_dir()), key=lambda f: natural_order(f.stem))
    if not files:
        raise InputError(
            f"{folder} holds no images ({', '.join(PICTURE_SUFFIXES_WITH_TIFF)}). "
            "Give the folder that holds the images themselves, or the path of one volume."
        )
    return [Picture(file) for file in files]


def frames_and_masks(pictures: Sequence[Picture]) -> tuple[list[Picture], list[Picture]]:
    """Tells frames from the masks that lie beside them, such as `3_mask.png` beside `3.png`.

    A word such as "mask" marks a mask only if some names lack it.

    Returns:
        The frames, and the masks. Derived pictures, such as `3_overlay.png`, are in neither.
    """
    stems = [picture.path.stem for picture in pictures]
    masks, derived = ([len(w.findall(s)) for s in stems] for w in (_MASK_WORDS, _DERIVED_WORDS))
    fewest_masks, fewest_derived = min(masks), min(derived)
    kept = [index for index, count in enumerate(derived) if count == fewest_derived]
    return (
        [pictures[index] for index in kept if masks[index] == fewest_masks],
        [pictures[index] for index in kept if masks[index] > fewest_masks],
    )


def _deep_channels(image: Image.Image) -> int:
    """Returns the channels of a 16-bit PNG that has several, and 0 for any other picture."""
    tiles = getattr(image, "tile", ()) if image.format == "PNG" else ()
    return _DEEP_PNG_CHANNELS.get(tiles[0][3], 0) if tiles else 0


def _orientation(image: Image.Image) -> int:
    # The base method reads the header alone; the PNG override decodes all pixels first.
    return Image.Image.getexif(image).get(ExifTags.Base.Orientation, 1)


def save_mask(
    path: Path,
    ids: np.ndarray,
    segments: Sequence[Segment],
    geometry: Geometry | None,
    palette: bytes | None = None,
    is_case: bool = False,
) -> None:
    """Writes ids as a PNG whose text holds their names and the input's spacing."""
    image, text = Image.fromarray(ids), PngImagePlugin.PngInfo()
    if palette:
        image.putpalette(palette)
    if names := names_as_json(segments):
        text.add_text(NAMES_KEY, names)
    if geometry and (sizes := geometry.spacing or geometry.pixel_size):
        text.add_text(_SPACING_KEY, json.dumps({"sizes": sizes, "unit": geometry.unit}))
    if geometry and geometry.time_axis is not None and not palette:
        text.add_text(TIME_KEY, "1")
    if is_case:
        text.add_text(CASE_KEY, "1")
    image.save(path, "PNG", pnginfo=text)
