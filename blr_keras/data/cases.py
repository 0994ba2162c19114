"""A folder of volumes or clips: its cases, their channels, and pairing them with others by name."""

import collections
import dataclasses
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data.alignment import on_grid_of
from blr_keras.data.formats.image_file import PICTURE_SUFFIXES, is_picture_name
from blr_keras.data.formats.registry import is_volume, open_volume
from blr_keras.data.formats.source import Source, format_shape
from blr_keras.errors import InputError, reading

_EXTENSION = re.compile(r"(\.(seg|ome|nii))?\.[^.]+$", re.IGNORECASE)
_CHANNEL = re.compile(r"(?P<case>.+)_(?P<channel>\d{4})")
# Words that say what a file is for, rather than whose it is.
_ROLE = re.compile(r"(image|img|volume|vol|label|mask|seg|segmentation|gt|truth|annotation)s?")


@dataclasses.dataclass(frozen=True)
class Case:
    """One volume or clip of a folder. `files` has several if each channel has its own."""

    name: str
    files: tuple[Path, ...]

    def open(self, **options: Any) -> Source:
        """Takes the options of `open_volume`."""
        if name_of(self.files[0]) != self.name:
            for channel, path in enumerate(self.files):
                if name_of(path) != (expected := f"{self.name}_{channel:04d}"):
                    raise InputError(f"There is {path}, but no {expected}. Add that channel.")
        parts = [open_volume(path, **options) for path in self.files]
        return parts[0] if len(parts) == 1 else _Channels(parts)


def is_collection(path: Path) -> bool:
    """Whether a path holds several inputs, rather than being one or holding the frames of one."""
    if not path.is_dir() or is_volume(path):
        return False
    members, pictures = _contents(path)
    return sum(map(is_volume, members)) > len(pictures) if pictures else bool(members)


def find(folder: Path, labels: Path | None = None, channels: int | None = None) -> list[Case]:
    """The cases of a collection, by name.

    As for nnU-Net, `x_0000` and `x_0001` are the channels of `x`. They are cases of their own if
    the folder of `labels` names them so, or if that would make more than a model's `channels`.
    """
    if (folder / "imagesTr").is_dir():
        raise InputError(
            f"{folder} is a whole nnU-Net dataset. Name the folders in it: imagesTr as the input, "
            "and labelsTr as the labels."
        )
    members = _members(folder)
    groups = collections.defaultdict(list)
    for name, path in members.items():
        if match := _CHANNEL.fullmatch(name):
            groups[match["case"]].append(path)
    sizes = [len(group) for group in groups.values()]
    labelled = set(map(_essence, _members(labels))) if labels and labels.is_dir() else set()
    if (
        sum(sizes) == len(members)
        and any(name.endswith("_0000") for name in members)
        and not labelled & set(map(_essence, members))
        and min(sizes) <= (channels or min(sizes))
    ):
        return [Case(name, tuple(group)) for name, group in groups.items()]
    return [Case(name, (path,)) for name, path in members.items()]


def pair(cases: Sequence[Case], folder: Path, *, strays: bool = False) -> dict[str, Path]:
    """What `folder` holds for each case, if anything. Only with `strays` may it hold more."""
    if not is_collection(folder):
        raise InputError(
            f"{cases[0].files[0].parent} holds several inputs, so {folder} must be a folder with "
            "a label volume or a folder of masks for each, named like it."
        )
    by_essence = collections.defaultdict(list)
    for case in cases:
        for essence in {_essence(case.name), _essence(name_of(case.files[0]))}:
            by_essence[essence].append(case.name)
    names, paired = {case.name for case in cases}, dict[str, Path]()
    for name, path in _members(folder).items():
        owners = [name] if name in names else by_essence[_essence(name)]
        if len(owners) != 1 and not strays:
            raise InputError(
                f"{path} pairs with {' and '.join(owners) or 'nothing'} in "
                f"{cases[0].files[0].parent}, which has names like {cases[0].name}. Name it as "
                "its image is named, or move it out of the folder."
            )
        if len(owners) == 1 and paired.setdefault(owners[0], path) != path:
            raise InputError(
                f"{path} and {paired[owners[0]].name} both pair with {owners[0]}. Keep one of them."
            )
    if not paired:
        raise InputError(
            f"Nothing in {folder} is named like a case of {cases[0].files[0].parent}, such as "
            f"{cases[0].name}. Check both paths."
        )
    return paired


def name_of(path: Path) -> str:
    """A file's name without its format's extension."""
    is_plain_folder = path.is_dir() and path.suffix.lower() != ".zarr"
    return path.name if is_plain_folder else _EXTENSION.sub("", path.name)


def _contents(folder: Path) -> tuple[list[Path], list[Path]]:
    """A folder's volumes and folders, and its single pictures."""
    members, pictures = [], []
    with reading(folder):
        entries = sorted(folder.iterdir())
    for path in (path for path in entries if not path.name.startswith((".", "__"))):
        if path.is_dir() or (path.suffix.lower() not in PICTURE_SUFFIXES and is_volume(path)):
            members.append(path)
        elif is_picture_name(path.name):
            pictures.append(path)
    return members, pictures


def _members(folder: Path) -> dict[str, Path]:
    members, pictures = _contents(folder)
    extensions = {path.suffix for path in members}
    members += [path for path in pictures if path.suffix in extensions]  # A damaged TIFF stack.
    named: dict[str, Path] = {}
    for path in sorted(members):
        if (twin := named.setdefault(name_of(path), path)) != path:
            raise InputError(f"{path} and {twin.name} have the same name. Keep one of them.")
    return named


def _essence(name: str) -> tuple[str, ...]:
    """What image_007 and Label-7 have in common."""
    words = re.findall(r"\d+|[^\W\d_]+", name.casefold())
    return tuple(word.lstrip("0") for word in words if not _ROLE.fullmatch(word))


class _Channels(Source):
    """Files on one grid as the channels of one volume. Results take the first one's form."""

    def __init__(self, parts: Sequence[Source]) -> None:
        first = parts[0]
        self._parts = parts = [first, *(on_grid_of(part, first) for part in parts[1:])]
        for part in parts[1:]:
            if part.shape[:3] != first.shape[:3]:
                raise InputError(
                    f"{part.path} is {format_shape(part.shape[:3])}, but {first.path.name} is "
                    f"{format_shape(first.shape[:3])}. Resample the channels to one grid."
                )
        shape = (*first.shape[:3], sum(part.shape[-1] for part in parts))
        super().__init__(first.path, shape, np.result_type(*(part.dtype for part in parts)))
        for name in (
            *("format_name", "axes", "spacing", "unit", "affine", "stated_affine", "suffix"),
            *("extensions", "full_depth", "is_sequence", "options"),
        ):
            setattr(self, name, getattr(first, name))

    @property
    def held_bytes(self) -> int:
        return sum(part.held_bytes for part in self._parts)

    @property
    def probabilities_suffix(self) -> str:
        return self._parts[0].probabilities_suffix

    def write_like(self, *arguments: Any, **options: Any) -> None:
        self._parts[0].write_like(*arguments, **options)

    def write_channels(self, path: Path, frames: Iterable[np.ndarray], channels: int) -> None:
        self._parts[0].write_channels(path, frames, channels)

    def _decode(self) -> Iterator[np.ndarray]:
        frames = zip(*(part.frames() for part in self._parts), strict=True)
        return (np.concatenate(channels, axis=-1) for channels in frames)
