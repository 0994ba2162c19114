"""The files that one case's prediction goes to. Choosing them needs no TensorFlow."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path

from blr_keras import data
from blr_keras.data import writers
from blr_keras.data.formats.chunked.zarr import ZarrSource
from blr_keras.data.formats.medical.nifti import NiftiSource
from blr_keras.errors import InputError
from blr_keras.runs.records import Result


@dataclasses.dataclass(frozen=True)
class Destinations:
    """A path for each kind of result that is wanted. Each field is a flag of `predict`."""

    masks: Path
    probabilities: Path | None = None
    overlay: Path | None = None
    cutouts: Path | None = None
    sizes: Path | None = None

    @property
    def paths(self) -> dict[str, Path]:
        """The paths that are wanted, by kind."""
        return {kind: path for kind, path in dataclasses.asdict(self).items() if path}

    def for_source(self, source: data.Source) -> "Destinations":
        """Returns the paths with the masks' own file, and refuses any that misfit the input."""
        is_nifti = source.probabilities_suffix in NiftiSource.extensions
        extensions = NiftiSource.extensions if is_nifti else [source.probabilities_suffix]
        _check_extension("probabilities", self.probabilities, extensions)
        _check_extension("overlay", self.overlay, [".mp4"])
        _check_extension("sizes", self.sizes, [".csv"])
        for flag, path in (("overlay", self.overlay), ("cutouts", self.cutouts)):
            if path and not source.is_sequence:
                raise InputError(f"--{flag} is for a video or a folder of frames. Leave it out.")
        chosen = dataclasses.replace(self, masks=_choose_masks_path(self.masks, source))
        for path, other in itertools.permutations(chosen.paths.values(), 2):
            if other.resolve().is_relative_to(path.resolve()):
                raise InputError(f"{path} is named for two results. Give each a path of its own.")
        return chosen

    def for_case(self, name: str, source: data.Source) -> "Destinations":
        """Takes the paths as folders, and returns the results in them that have a case's name."""
        overlay, cutouts = (self.overlay, self.cutouts) if source.is_sequence else (None, None)
        return Destinations(
            self.masks / (name if source.is_sequence else name + source.suffix),
            self.probabilities and self.probabilities / (name + source.probabilities_suffix),
            overlay and overlay / f"{name}.mp4",
            cutouts and cutouts / name,
            self.sizes and self.sizes / f"{name}.csv",
        )

    def to_results(self, source: data.Source, root_of: Callable[[str], Path]) -> dict[str, Result]:
        """Returns the results by kind. `root_of` gives each kind's `Result.root`."""
        pictures = {f"{name}.png" for name in source.frame_names} if source.is_sequence else ()
        folders = (
            ("cutouts", "masks") if writers.writes_pictures(self.masks, source) else ("cutouts",)
        )
        return {
            kind: Result(path, root_of(kind), pictures if kind in folders else ())
            for kind, path in self.paths.items()
        }


def _choose_masks_path(path: Path, source: data.Source) -> Path:
    """A volume's masks are one file, which gets the input's name if the user named a folder."""
    is_folder = path.is_dir() and path.suffix.lower() != ZarrSource.suffix
    if writers.writes_pictures(path, source):
        return path
    if (is_folder or not path.suffix) and not source.is_sequence:
        return path / source.masks_name
    writers.choose_format(path, source)
    return path


def _check_extension(flag: str, path: Path | None, extensions: Sequence[str]) -> None:
    if path and not path.name.lower().endswith(tuple(extensions)):
        raise InputError(
            f"--{flag} writes a {' or '.join(extensions)} file. Give it that extension."
        )
