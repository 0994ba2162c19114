"""A run's output folder: what may be replaced in it, and whether a run there can go on."""

import hashlib
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from absl import logging

from blr_keras import files
from blr_keras.errors import InputError
from blr_keras.runs import checkpoints
from blr_keras.runs.checkpoints import START_AFRESH
from blr_keras.runs.inputs import Input
from blr_keras.training.loop.state import Checkpoint
from blr_keras.training.settings import Settings

MODEL, FLAG_FILE, CHECKPOINT, LOGS = "model.keras", "train.flags", "checkpoint.npz", "tensorboard"
MASKS, METRICS, REPORT, OVERLAY = "masks", "metrics.json", "report.png", "overlay.mp4"
PROBABILITIES, INPUTS = "probabilities", "by_input"
SIZES, CUTOUTS = "sizes.csv", "cutouts"
_RESULTS: tuple[str, ...] = (
    MODEL,
    FLAG_FILE,
    MASKS,
    METRICS,
    REPORT,
    OVERLAY,
    INPUTS,
    PROBABILITIES,
    SIZES,
    CUTOUTS,
)
_RESULTS += (f"{PROBABILITIES}.n*",)


class RunFolder:
    """A checkpoint marks a run as unfinished: it is removed once every result is written."""

    def __init__(self, path: Path, overwrite: bool, sources: Iterable[Path]) -> None:
        """`sources` are the paths that the run reads, which it must never replace."""
        self.path, self._overwrite = path, overwrite
        if path.exists() and not path.is_dir():
            raise InputError(f"--output_dir {path} is a file. Name a folder.")
        for source in sources:
            for result in self._results():
                if source.resolve().is_relative_to(result.resolve()):
                    raise InputError(
                        f"The run would replace {source}. Choose another --output_dir."
                    )
        found = [] if (path / CHECKPOINT).exists() else self._results()
        if found and not (path / FLAG_FILE).exists():
            raise InputError(
                f"{found[0]} is in the way, and is not from an earlier run. Choose another "
                "--output_dir."
            )
        if found and not overwrite:
            raise InputError(
                f"{path} already holds results ({found[0].name}). Pass --overwrite to replace "
                "them, or choose another --output_dir."
            )

    def prepare(self) -> None:
        """Makes the folder, and fails now rather than after training if it cannot be written."""
        self.path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=self.path).close()
        files.remove_drafts(self.path)

    def checkpoint(self, asked: dict[str, str]) -> Checkpoint | None:
        """The unfinished run of these very settings and data, if there is one."""
        path = self.path / CHECKPOINT
        if not path.exists():
            return None
        try:
            checkpoint = checkpoints.load(path)
            if differences := checkpoints.differences(checkpoint.state, asked):
                raise InputError(
                    f"{self.path} holds an unfinished run, but {'; '.join(differences)}. Repeat "
                    f"its command to go on, or {START_AFRESH}."
                )
        except InputError:
            if self._overwrite:
                return None
            raise
        steps = len((checkpoint.fine or checkpoint).state.losses)
        stage = "the fine network in " if checkpoint.fine else ""
        logging.info("Going on from step %d of %s%s.", steps, stage, path)
        return checkpoint

    def clear_results(self) -> None:
        """Removes an earlier run's results, so that none is taken for one of this run."""
        for result in self._results():
            if result.is_dir() and not result.is_symlink():
                shutil.rmtree(result)
            else:
                result.unlink()

    def finish(self) -> None:
        (self.path / CHECKPOINT).unlink()

    def _results(self) -> list[Path]:
        return [path for pattern in _RESULTS for path in self.path.glob(pattern)]


def identity(inputs: Sequence[Input], settings: Settings, start: Path | None) -> dict[str, str]:
    """All that decides a run's weights, by flag. Data goes in as digests of the decoded files."""
    frames, masks = hashlib.sha256(), hashlib.sha256()
    for each in inputs:
        for frame in each.source.frames():
            frames.update(frame.tobytes())
        masks.update(repr((each.labels.axis, each.labels.label_map.ids)).encode())
        for index, classes in sorted(each.labels.slices.items()):
            masks.update(b"%d:" % index + classes.tobytes())
    return {
        **settings.as_flags(),
        "input": frames.hexdigest(),
        "labels": masks.hexdigest(),
        "init_from": hashlib.sha256(start.read_bytes()).hexdigest() if start else "",
    }
