"""Decides what kind of labels a path holds."""

from pathlib import Path
from typing import Any

from blr_keras.data.alignment import grid_of
from blr_keras.data.formats.animation import is_animated
from blr_keras.data.formats.image_file import (
    PICTURE_SUFFIXES,
    Picture,
    frames_and_masks,
    is_picture_name,
    list_pictures,
    natural_order,
)
from blr_keras.data.formats.image_sequence import ImageSource
from blr_keras.data.formats.registry import existing, format_of, open_with
from blr_keras.data.formats.source import ReadOptions, Source
from blr_keras.data.formats.tiff import TiffSource
from blr_keras.data.labels.exports.class_files import ClassFiles, list_class_files
from blr_keras.data.labels.exports.coco import CocoFile, is_coco
from blr_keras.data.labels.exports.cvat import open_pictures
from blr_keras.data.labels.exports.labelme import LabelmeFiles, is_labelme
from blr_keras.data.labels.mask_volume import MaskVolume
from blr_keras.data.labels.placement import MaskSet
from blr_keras.errors import InputError, reading
from blr_keras.files import PathLike, read_json


def open_masks(masks: PathLike | MaskSet, source: Source) -> MaskSet:
    """Opens a folder of masks, one mask, polygons or a label volume, that goes with `source`."""
    if isinstance(masks, MaskSet):
        return masks
    path = existing(masks)
    if path.suffix.lower() == ".json" and path.is_file():
        return _open_json(path)
    with reading(path):
        if path.is_dir() and format_of(path) is ImageSource:
            return _open_folder(path, source)
        if path.suffix.lower() in PICTURE_SUFFIXES and not is_animated(path):
            return open_pictures(path, [Picture(path)])
    volume = open_with(path, _options_for(source))
    if isinstance(volume, TiffSource) and volume.full_depth == 1 < source.full_depth:
        return open_pictures(path, [Picture(path)])
    return MaskVolume(volume)


def _options_for(source: Source) -> ReadOptions:
    """Returns how to open a label volume that goes with `source`."""
    axes = source.options.axes
    axes = axes.replace("t", "") if axes and source.time is not None else axes
    return ReadOptions(None, source.options.segy_bytes, axes, grid_of(source))


def _open_json(path: Path) -> MaskSet:
    content = read_json(path)
    if is_coco(content):
        return CocoFile(path, content)
    if is_labelme(content):
        return LabelmeFiles(path, {path: content})
    raise InputError(
        f'{path} has neither labelme\'s "shapes" nor COCO\'s "images" and "annotations". Export '
        "the labels in one of those formats, or as a PNG mask for each frame."
    )


def _open_folder(folder: Path, source: Source) -> MaskSet:
    has_pictures = any(is_picture_name(entry.name) for entry in folder.iterdir())
    pictures = list_pictures(folder) if has_pictures else []
    is_pictures = isinstance(source.primary, ImageSource) and source.path.exists()
    holds_frames = is_pictures and any(
        folder.samefile(other) for other in (source.path, source.path.absolute().parent)
    )
    if pictures and holds_frames and (beside := frames_and_masks(pictures)[1]):
        pictures, holds_frames = beside, False
    pickles = {path.name.removesuffix("_seg.npy"): path for path in folder.glob("*_seg.npy")}
    drawn_on = {picture.path.stem for picture in pictures}
    if pickles and (not pictures or drawn_on & pickles.keys()) and not _has_polygons(folder):
        open_with(min(pickles.values()), ReadOptions())  # It refuses Cellpose's pickles.
    if not pictures and (volumes := list_class_files(folder)) and not _has_polygons(folder):
        return ClassFiles(folder, volumes, _options_for(source))
    contents, errors = _json_files(folder)
    labelme = {path: content for path, content in contents.items() if is_labelme(content)}
    coco = [path for path, content in contents.items() if is_coco(content)]
    # Pictures beside such files are the frames that were drawn on, unless they have other names.
    names = {picture.path.name for picture in pictures}
    drawn_on = {str(content.get("imagePath")) for content in labelme.values()}
    if pictures and not holds_frames and not names & drawn_on:
        return open_pictures(folder, pictures)
    stems = {picture.path.stem for picture in pictures}
    errors = {path: e for path, e in errors.items() if path.stem in stems or not (stems or coco)}
    if errors:
        raise next(iter(errors.values()))
    if labelme:
        return LabelmeFiles(folder, labelme)
    if len(coco) > 1:
        raise InputError(f"{folder} holds {len(coco)} COCO files. Give one, such as {coco[0]}.")
    if coco:
        return CocoFile(coco[0], contents[coco[0]])
    return open_pictures(folder, pictures or list_pictures(folder))


def _has_polygons(folder: Path) -> bool:
    return any(is_labelme(each) or is_coco(each) for each in _json_files(folder)[0].values())


def _json_files(folder: Path) -> tuple[dict[Path, Any], dict[Path, InputError]]:
    """Returns what a folder's JSON files hold, and the errors of those that cannot be read."""
    contents, errors = {}, {}
    for path in sorted(folder.iterdir(), key=lambda path: natural_order(path.stem)):
        if path.suffix.lower() == ".json" and not path.name.startswith("."):
            try:
                contents[path] = content = read_json(path)
            except InputError as error:
                errors[path] = error
                continue
            if is_labelme(content):
                content.pop("imageData", None)  # A copy of the whole frame.
    return contents, errors
