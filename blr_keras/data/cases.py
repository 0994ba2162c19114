"""A folder of volumes or clips: its cases, their channels, and pairing them with others by name."""

import collections
import dataclasses
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from blr_keras.data.alignment import on_grid_of
from blr_keras.data.formats.channel_stack import ChannelStack
from blr_keras.data.formats.image_file import CASE_KEY, PICTURE_SUFFIXES, Picture, is_picture_name
from blr_keras.data.formats.image_sequence import ImageSource, PictureCase
from blr_keras.data.formats.metadata.spacing import restate
from blr_keras.data.formats.registry import is_volume, open_volume
from blr_keras.data.formats.source import Source
from blr_keras.errors import InputError, reading
from blr_keras.files import read_text

_EXTENSION = re.compile(r"(\.(seg|ome|nii))?\.[^.]+$", re.IGNORECASE)
_CHANNEL = re.compile(r"(?P<case>.+)_(?P<channel>\d{4})")
_NNUNET_IMAGES, _NNUNET_LABELS = re.compile(r"imagesT[rs]"), re.compile(r"labelsT[rs]")
_FEW_CHANNELS = 4
# Words that say what a file is for, rather than whose it is.
_ROLE = re.compile(r"(image|img|volume|vol|label|mask|seg|segmentation|gt|truth|annotation)s?")


@dataclasses.dataclass(frozen=True)
class CaseFiles:
    """One volume, clip or picture of a folder. `files` has several if each channel has its own."""

    name: str
    files: tuple[Path, ...]

    def open(self, **options: Any) -> Source:
        """Opens the case, with the options of `open_volume`."""
        if name_of(self.files[0]) != self.name:
            for channel, path in enumerate(self.files):
                if name_of(path) != (expected := f"{self.name}_{channel:04d}"):
                    raise InputError(f"There is {path}, but no {expected}. Add that channel.")
        first, *others = (_open_file(path, options) for path in self.files)
        if not others:
            return first
        return ChannelStack([first, *(on_grid_of(other, first) for other in others)])


def is_collection(path: Path) -> bool:
    """Whether a path holds several inputs, rather than being one or holding the frames of one."""
    if not path.is_dir() or is_volume(path):
        return False
    members, pictures = _list_contents(path)
    if not pictures:
        return bool(members)
    return sum(map(is_volume, members)) > len(pictures) or _are_cases(path, pictures)


def holds_unlike_pictures(path: Path) -> bool:
    """Whether a path is a folder of pictures that differ in size, and so are no clip's frames."""
    pictures = _list_contents(path)[1] if path.is_dir() and not is_volume(path) else []
    return bool(pictures) and _differ_in_size(pictures)


def find(
    folder: Path,
    labels: Path | None = None,
    channels: int | None = None,
    outputs: Collection[Path] = (),
) -> list[CaseFiles]:
    """Returns the cases of a collection, in the order of their names.

    As for nnU-Net, `x_0000` and `x_0001` are the channels of `x`.

    Args:
        folder: The collection.
        labels: Its folder of labels. If that has an `x_0000` too, such files are separate cases.
        channels: How many channels the model takes. If they would be more, likewise.
        outputs: Where results go. A folder that is or holds one of these is no case.
    """
    if (folder / "imagesTr").is_dir():
        raise InputError(
            f"{folder} is a whole nnU-Net dataset. Name the folders in it: imagesTr as the input, "
            "and labelsTr as the labels."
        )
    members = {
        name: path
        for name, path in list_members(folder).items()
        if not any(each.resolve().is_relative_to(path.resolve()) for each in outputs)
    }
    groups = collections.defaultdict(list)
    for name, path in members.items():
        if match := _CHANNEL.fullmatch(name):
            groups[match["case"]].append(path)
    sizes = [len(group) for group in groups.values()]
    labelled = set(map(_identify, list_members(labels))) if labels and labels.is_dir() else set()
    if (
        sum(sizes) == len(members)
        and any(name.endswith("_0000") for name in members)
        and not labelled & set(map(_identify, members))
        and min(sizes) <= (channels or min(sizes))
    ):
        return [CaseFiles(name, tuple(group)) for name, group in groups.items()]
    return [CaseFiles(name, (path,)) for name, path in members.items()]


def pair(
    cases: Sequence[CaseFiles], folder: Path, *, allow_others: bool = False
) -> dict[str, Path]:
    """Pairs cases with the files or folders of the same name, such as their labels.

    Args:
        cases: The cases.
        folder: Where to look.
        allow_others: Whether the folder may hold entries that belong to no case.

    Returns:
        By the name of each case that has one, its path.
    """
    are_pictures = is_picture_name(cases[0].files[0].name) and not is_volume(cases[0].files[0])
    if not (is_collection(folder) or (are_pictures and folder.is_dir())):
        raise InputError(
            f"{cases[0].files[0].parent} holds several inputs, so {folder} must be a folder with "
            "a label volume or a folder of masks for each, named like it."
        )
    by_identity = collections.defaultdict(list)
    for case in cases:
        for identity in {_identify(case.name), _identify(name_of(case.files[0]))}:
            by_identity[identity].append(case.name)
    names, paired = {case.name for case in cases}, dict[str, Path]()
    for name, path in list_members(folder).items():
        owners = [name] if name in names else by_identity[_identify(name)]
        if len(owners) != 1 and not allow_others:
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
    """Returns a file's name without its format's extension."""
    is_plain_folder = path.is_dir() and path.suffix.lower() != ".zarr"
    return path.name if is_plain_folder else _EXTENSION.sub("", path.name)


def _open_file(path: Path, options: dict[str, Any]) -> Source:
    source = open_volume(path, **options)
    if isinstance(source, ImageSource) and not path.is_dir():
        source = PictureCase(path, [Picture(path)], None)
        restate(source, options.get("spacing"), options.get("unit"))
    return source


def _are_cases(folder: Path, pictures: Sequence[Path]) -> bool:
    """Whether single pictures are the cases of a 2D nnU-Net dataset, not the frames of a clip."""
    folder = folder.resolve()
    if Picture(pictures[0]).text(CASE_KEY):
        return True
    if _NNUNET_LABELS.fullmatch(folder.name) or _has_dataset_json(folder):  # Labels or predictions.
        return _differ_in_size(pictures)
    channels = collections.defaultdict(list)
    for path in pictures:
        if not (match := _CHANNEL.fullmatch(name_of(path))):
            return False
        channels[match["case"]].append(int(match["channel"]))
    if _NNUNET_IMAGES.fullmatch(folder.name):
        return True
    # The frames of one clip, such as frame_0000 and frame_0001, look like one case.
    if len(channels) < 2 or any(min(numbers) for numbers in channels.values()):
        return False
    most = max(map(len, channels.values()))
    if _has_dataset_json(folder.parent) or 1 < most <= _FEW_CHANNELS:
        return True
    return most == 1 and _differ_in_size(pictures)


def _differ_in_size(pictures: Sequence[Path]) -> bool:
    size = Picture(pictures[0]).header()[0][:2]
    return any(Picture(path).header()[0][:2] != size for path in pictures)


def _has_dataset_json(folder: Path) -> bool:
    """Whether a folder holds nnU-Net's dataset.json, not another tool's file of that name."""
    path = folder / "dataset.json"
    return path.is_file() and '"file_ending"' in read_text(path)


def _list_contents(folder: Path) -> tuple[list[Path], list[Path]]:
    """Returns a folder's volumes and folders, and its single pictures."""
    members, pictures = [], []
    with reading(folder):
        entries = sorted(folder.iterdir())
    for path in (path for path in entries if not path.name.startswith((".", "__"))):
        if path.is_dir() or (path.suffix.lower() not in PICTURE_SUFFIXES and is_volume(path)):
            members.append(path)
        elif is_picture_name(path.name):
            pictures.append(path)
    return members, pictures


def list_members(folder: Path) -> dict[str, Path]:
    """Returns the inputs in a collection, or their labels, by name."""
    members, pictures = _list_contents(folder)
    if len(pictures) > len(members):
        members = pictures
    else:  # A TIFF stack that is damaged passes for a picture.
        extensions = {path.suffix for path in members}
        members += [path for path in pictures if path.suffix in extensions]
    named: dict[str, Path] = {}
    for path in sorted(members):
        if (twin := named.setdefault(name_of(path), path)) != path:
            raise InputError(f"{path} and {twin.name} have the same name. Keep one of them.")
    return named


def _identify(name: str) -> tuple[str, ...]:
    """Returns the words that identify a case: the same for image_007 and Label-7."""
    words = re.findall(r"\d+|[^\W\d_]+", name.casefold())
    return tuple(word.lstrip("0") for word in words if not _ROLE.fullmatch(word))
