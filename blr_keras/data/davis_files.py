"""A copy of DAVIS on disk, as a zip or a folder. Looking into it needs no TensorFlow."""

import contextlib
import hashlib
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import PurePosixPath

from blr_keras.data.formats.image_file import Picture, is_picture_name, natural_order
from blr_keras.data.formats.registry import existing
from blr_keras.data.labels.cleaning import list_values
from blr_keras.errors import InputError, reading
from blr_keras.files import PathLike

FRAMES, MASKS = "JPEGImages/480p", "Annotations/480p"
_MEMBERS = (f"{FRAMES}/*/*", f"{MASKS}/*/*", "ImageSets/*/*.txt")
_LIST_FOLDERS = {"2016": ("480p", "2016"), "2017": ("2017",)}


class DavisFiles:
    """The 480p sequences of a DAVIS archive, which may hold only some of those it lists.

    Attributes:
        sequences: For each sequence, the members that are its frames, in order.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = existing(path)
        with reading(self.path):
            stamps = self._list_folder() if self.path.is_dir() else self._list_zip()
        roots = {name.partition(FRAMES)[0] for name in stamps if FRAMES in name}
        self._root = min(roots, key=lambda root: (len(root), root), default="")
        self._stamps = {
            name.removeprefix(self._root): stamp
            for name, stamp in stamps.items()
            if name.startswith(self._root)
        }
        self.sequences: dict[str, list[str]] = {}
        for member in sorted(self._stamps, key=natural_order):
            file = PurePosixPath(member)
            if member.startswith(FRAMES) and is_picture_name(file.name):
                self.sequences.setdefault(file.parent.name, []).append(member)
        if not self.sequences:
            raise InputError(
                f"{self.path} holds no {FRAMES}/SEQUENCE folders. Give the DAVIS zip, or the "
                "folder that holds JPEGImages and Annotations."
            )

    @property
    def year(self) -> str:
        """The edition, told by the lists of sequences or else by the kind of masks."""
        for year, folder in (("2017", "2017"), ("2016", "480p")):
            if any(member.startswith(f"ImageSets/{folder}/") for member in self._stamps):
                return year
        with self.reader() as read:
            mask = read(self.mask_of(next(iter(self.sequences.values()))[0]))
        return "2017" if mask.decode().palette else "2016"

    def require(self, sequence: str) -> None:
        """Refuses a sequence that is absent or lacks a mask."""
        if sequence not in self.sequences:
            raise InputError(
                f"{self.path} has no sequence {sequence!r}. "
                f"Choose one of {list_values(self.sequences)} with --sequence."
            )
        for frame in self.sequences[sequence]:
            self.mask_of(frame)

    def mask_of(self, frame: str) -> str:
        """Returns the member that is a frame's mask."""
        mask = str(PurePosixPath(frame.replace(FRAMES, MASKS, 1)).with_suffix(".png"))
        if mask not in self._stamps:
            raise InputError(
                f"{self.path} lacks {mask}. DAVIS has a mask for every frame; for other data, "
                "use --input and --labels."
            )
        return mask

    def splits(self, year: str) -> dict[str, list[str]]:
        """Returns the sequences at hand by split. Without any lists, all are for training."""
        splits = {}
        with self.reader() as read:
            for split, stem in (("train", "train"), ("validation", "val")):
                lists = (f"ImageSets/{folder}/{stem}.txt" for folder in _LIST_FOLDERS[year])
                if member := next((name for name in lists if name in self._stamps), None):
                    # A line is a name, or in 2016 the paths of a frame and its mask.
                    words = set(
                        re.split(r"[\s/]+", (read(member).content or b"").decode("utf-8-sig"))
                    )
                    splits[split] = [name for name in self.sequences if name in words]
        return {k: v for k, v in splits.items() if v} or {"train": list(self.sequences)}

    def fingerprint(self, sequence: str | None) -> str:
        """Returns a digest that changes when the files of a sequence, or any files, change."""
        stamps = sorted(
            (member, stamp)
            for member, stamp in self._stamps.items()
            if sequence in (None, PurePosixPath(member).parent.name)
        )
        return hashlib.sha256(repr(stamps).encode()).hexdigest()[:12]

    @contextlib.contextmanager
    def reader(self) -> Iterator[Callable[[str], Picture]]:
        """Yields a function that reads a member."""
        with contextlib.nullcontext() if self.path.is_dir() else zipfile.ZipFile(self.path) as zip_:

            def read(member: str) -> Picture:
                path = self.path / self._root / member
                with reading(path):
                    content = zip_.read(self._root + member) if zip_ else path.read_bytes()
                return Picture(path, content)

            yield read

    def _list_folder(self) -> dict[str, tuple[int, ...]]:
        patterns = (root + member for root in ("", "DAVIS/") for member in _MEMBERS)
        stats = {file: file.stat() for pattern in patterns for file in self.path.glob(pattern)}
        return {
            file.relative_to(self.path).as_posix(): (s.st_size, s.st_mtime_ns, s.st_ctime_ns)
            for file, s in stats.items()
        }

    def _list_zip(self) -> dict[str, tuple[int, ...]]:
        with zipfile.ZipFile(self.path) as archive:
            return {
                entry.filename: (entry.file_size, entry.CRC)
                for entry in archive.infolist()
                if any(map(PurePosixPath(entry.filename).match, _MEMBERS))
            }
