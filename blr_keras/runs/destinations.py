"""The files that a prediction goes to. Checking them needs no TensorFlow."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

from blr_keras import data, evaluation
from blr_keras.data.writers import checked_target
from blr_keras.errors import InputError

if TYPE_CHECKING:
    from blr_keras.pipeline.prediction import Prediction


@dataclasses.dataclass(frozen=True)
class Destinations:
    masks: Path
    probabilities: Path | None = None
    overlay: Path | None = None

    def checked(self, source: data.Source, overwrite: bool) -> "Destinations":
        """Refuses paths that do not suit the source or are taken, and settles the masks' file."""
        masks = _masks_path(self.masks.resolve(), source)
        _check_ending("probabilities", self.probabilities, source.probabilities_suffix)
        _check_ending("overlay", self.overlay, ".mp4")
        if self.overlay and not source.is_sequence:
            raise InputError("--overlay is for a video or a folder of frames. Leave it out.")
        for path in filter(None, (masks, self.probabilities, self.overlay)):
            _check_free(checked_target(path, source), overwrite)
        return dataclasses.replace(self, masks=masks)

    @property
    def are_written(self) -> bool:
        return all(path.exists() for path in dataclasses.astuple(self) if path)

    def write(
        self,
        prediction: "Prediction",
        source: data.Source,
        coding: data.Coding,
        keeps: bool = False,
    ) -> None:
        """If it `keeps`, it writes only what is missing."""

        def wanted(path: Path) -> bool:
            return not (keeps and path.exists())

        if wanted(self.masks):
            data.write_masks(self.masks, prediction.frames(), source, coding)
        if self.probabilities and wanted(self.probabilities):
            data.write_probabilities(self.probabilities, prediction.probabilities(), source)
        if self.overlay and wanted(self.overlay):
            evaluation.write_overlay(self.overlay, prediction.frames(), source, coding)


def _masks_path(path: Path, source: data.Source) -> Path:
    if source.is_sequence:
        return path
    if path.is_dir() or not path.suffix:
        return path / source.path.name
    _check_ending("output", path, source.suffix)
    return path


def _family(name: str) -> str:
    """The ending of a file name, with the spellings of one format made alike."""
    ending = name.lower().removesuffix(".gz").rpartition(".")[2]
    return {"tiff": "tif", "segy": "sgy"}.get(ending, ending)


def _check_ending(flag: str, path: Path | None, suffix: str) -> None:
    if path and _family(path.name) != _family(suffix):
        raise InputError(f"--{flag} writes a {suffix} file. Give it that ending.")


def _check_free(path: Path, overwrite: bool) -> None:
    held = [p for p in path.iterdir() if p.name != ".DS_Store"] if path.is_dir() else [path]
    if path.is_dir() and any(entry.suffix != ".png" for entry in held):
        raise InputError(f"{path} holds other things than masks. Name a folder of their own.")
    if path.exists() and held and not overwrite:
        raise InputError(f"{path} exists. Pass --overwrite to replace it, or choose another path.")
