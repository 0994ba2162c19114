"""The files that a prediction goes to. Checking them needs no TensorFlow."""

import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from blr_keras import data, evaluation
from blr_keras.data.formats.chunked.zarr import ZarrSource
from blr_keras.data.formats.medical.nifti import NiftiSource
from blr_keras.data.writers import checked_target
from blr_keras.errors import InputError
from blr_keras.runs.inputs import name_of

if TYPE_CHECKING:
    from blr_keras.pipeline.prediction import Prediction


@dataclasses.dataclass(frozen=True)
class Destinations:
    masks: Path
    probabilities: Path | None = None
    overlay: Path | None = None
    cutouts: Path | None = None
    sizes: Path | None = None

    def checked(self, source: data.Source, overwrite: bool) -> "Destinations":
        """Refuses paths that do not suit the source or are taken, and settles the masks' file."""
        masks = _masks_path(self.masks.resolve(), source)
        is_nifti = source.probabilities_suffix in NiftiSource.extensions
        extensions = NiftiSource.extensions if is_nifti else [source.probabilities_suffix]
        _check_extension("probabilities", self.probabilities, extensions)
        _check_extension("overlay", self.overlay, [".mp4"])
        _check_extension("sizes", self.sizes, [".csv"])
        for flag, path in (("overlay", self.overlay), ("cutouts", self.cutouts)):
            if path and not source.is_sequence:
                raise InputError(f"--{flag} is for a video or a folder of frames. Leave it out.")
        settled = dataclasses.replace(self, masks=masks)
        paths = [path for path in dataclasses.astuple(settled) if path]
        for path, other in itertools.combinations(paths, 2):
            if path.resolve() == other.resolve():
                raise InputError(f"{other} is named for two results. Give each a path of its own.")
        for path in paths:
            _check_free(checked_target(path, source), overwrite)
        return settled

    @property
    def are_written(self) -> bool:
        return all(path.exists() for path in dataclasses.astuple(self) if path)

    def write(
        self,
        prediction: "Prediction",
        source: data.Source,
        label_map: data.LabelMap,
        keeps: bool = False,
    ) -> None:
        """If it `keeps`, it writes only what is missing."""

        def wanted(path: Path) -> bool:
            return not (keeps and path.exists())

        if wanted(self.masks):
            data.write_masks(self.masks, prediction.frames(), source, label_map)
        if self.probabilities and wanted(self.probabilities):
            data.write_probabilities(self.probabilities, prediction.probabilities(), source)
        if self.overlay and wanted(self.overlay):
            evaluation.write_overlay(self.overlay, prediction.frames(), source, label_map)
        if self.cutouts and wanted(self.cutouts):
            evaluation.write_cutouts(self.cutouts, prediction.frames(), source)
        if self.sizes and wanted(self.sizes):
            rows = evaluation.size_rows(
                name_of(source), prediction.masks, prediction.axis, source, label_map
            )
            evaluation.write_sizes(self.sizes, rows)


def _masks_path(path: Path, source: data.Source) -> Path:
    if source.is_sequence:
        return path
    is_store = path.suffix.lower() == source.suffix == ZarrSource.suffix
    if (path.is_dir() and not is_store) or not path.suffix:
        return path / source.masks_name
    _check_extension("output", path, source.masks_extensions)
    return path


def _check_extension(flag: str, path: Path | None, extensions: Sequence[str]) -> None:
    if path and not path.name.lower().endswith(tuple(extensions)):
        raise InputError(
            f"--{flag} writes a {' or '.join(extensions)} file. Give it that extension."
        )


def _check_free(path: Path, overwrite: bool) -> None:
    held = [p for p in path.iterdir() if p.name != ".DS_Store"] if path.is_dir() else [path]
    is_ours = all(entry.suffix == ".png" for entry in held)
    is_ours |= path.suffix.lower() == ZarrSource.suffix and ZarrSource.recognises(path)
    if path.is_dir() and not is_ours:
        raise InputError(f"{path} holds other things than masks. Name a folder of their own.")
    if path.exists() and held and not overwrite:
        raise InputError(f"{path} exists. Pass --overwrite to replace it, or choose another path.")
