"""A training run's output folder: what goes where, what may be replaced, and resuming."""

import contextlib
import dataclasses
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from absl import logging

from blr_keras import files
from blr_keras.errors import InputError
from blr_keras.runs import checkpoints, identity, inputs, locks, records
from blr_keras.runs.destinations import Destinations
from blr_keras.runs.records import Result, State
from blr_keras.training.case import Case
from blr_keras.training.loop.state import Checkpoint

MODEL, FLAG_FILE, CHECKPOINT, LOGS = "model.keras", "train.flags", "checkpoint.npz", "tensorboard"
METRICS, REPORT, SIZES, OVERLAY = "metrics.json", "report.png", "sizes.csv", "overlay.mp4"
MASKS, PROBABILITIES, CUTOUTS, BY_INPUT = "masks", "probabilities", "cutouts", "by_input"
OBJECTS = "objects.csv"
ORIGIN = "train"  # In the record of each result.
_OF_A_CASE = (METRICS, REPORT, SIZES, OBJECTS)
_OF_THE_RUN = (*_OF_A_CASE, MODEL, FLAG_FILE)


@dataclasses.dataclass(frozen=True)
class RunFolder:
    """A checkpoint marks a run as unfinished: it is removed once every result is written.

    Attributes:
        overwrite: Whether an earlier run's results may be replaced.
        flags: The names and values that `train.flags` gets, apart from the plan's.
        read: The paths that the run reads, which it must never replace.
        by_kind: Whether each kind of result has a folder with a file for each case, as suits a
            folder of inputs or a 3D+time stack. Otherwise each of several cases has its own folder.
        probabilities, cutouts, cutout_id, tensorboard, checkpoint_seconds: As the flags of `train`.
    """

    path: Path
    overwrite: bool = False
    flags: Sequence[tuple[str, str]] = ()
    read: Sequence[Path] = ()
    by_kind: bool = False
    probabilities: bool = False
    cutouts: bool = False
    tensorboard: bool = False
    checkpoint_seconds: float = 30.0
    cutout_id: int | None = None

    def __post_init__(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--output_dir {self.path} is a file. Name a folder.")
        names = (*_OF_THE_RUN, MASKS, BY_INPUT)
        records.refuse_to_replace(self.read, [self.path / name for name in names])

    def get_result(self, path: Path | str) -> Result:
        """Returns the result for a single file, at a path within the folder."""
        return Result(self.path / path, self.path)

    def choose_subfolder(self, case: Case, cases: Sequence[Case]) -> Path | None:
        """Returns where within the folder a case has its own report and scores, if anywhere."""
        if self.by_kind:
            return None
        return Path(BY_INPUT, case.name) if len(cases) > 1 else Path()

    def list_predicted(self, cases: Sequence[Case]) -> list[Case]:
        """Returns the cases that get masks. Of a folder, those with every label need none."""
        if not self.by_kind:
            return list(cases)
        return [x for x in cases if x.source.time is not None or not x.is_fully_labelled]

    def plan_results(self, case: Case, cases: Sequence[Case]) -> dict[str, Result]:
        """Returns by kind where the prediction of one of `cases` goes."""
        source, subfolder = case.source, self.choose_subfolder(case, cases)
        base = self.path / (subfolder or "")
        probabilities = base / PROBABILITIES if self.probabilities else None
        cutouts = base / CUTOUTS if self.cutouts and source.is_sequence else None
        if subfolder is None:
            paths = Destinations(base / MASKS, probabilities, cutouts=cutouts)
            paths = paths.for_case(inputs.name_file(case), source)
        else:
            paths = Destinations(
                base / MASKS / ("" if source.is_sequence else source.masks_name),
                probabilities and probabilities.with_suffix(source.probabilities_suffix),
                base / OVERLAY if source.is_sequence and source.shape[0] > 1 else None,
                cutouts,
            )
        return paths.to_results(source, lambda _: self.path)

    def check(self, cases: Sequence[Case]) -> None:
        """Refuses, before any training, a folder in which something would be lost."""
        earlier, flag_file = self._list_earlier_results(), self.get_result(FLAG_FILE)
        planned = self._list_planned_results(cases)
        records.refuse_to_replace(self.read, [result.path for result in (*planned, *earlier)])
        earlier_paths, found = {result.path for result in earlier}, earlier.copy()
        for result in planned:
            if result == flag_file and result.path.is_file():  # Users edit it to run it again.
                found.append(result)
            elif result.members and set(result.path.glob("*")) <= earlier_paths:
                continue  # An earlier run wrote a volume's masks into this folder.
            elif result.check_replaceable() is not State.ABSENT:
                found.append(result)
        if found and not self.overwrite and not (self.path / CHECKPOINT).exists():
            raise InputError(
                f"{self.path} already holds results ({found[0].path.name}). Pass --overwrite to "
                "replace them, or choose another --output_dir."
            )

    @contextlib.contextmanager
    def claim(self, cases: Sequence[Case]) -> Iterator[None]:
        """Makes the folder, checks it, and keeps other runs out of it."""
        self.check(cases)
        is_new = not self.path.exists()
        with locks.hold(self._list_locked(cases)):
            self.check(cases)  # Another run may have ended in between.
            files.remove_drafts(self.path / CHECKPOINT)
            try:
                yield
            except InputError:  # A late refusal should leave no more behind than an early one.
                if is_new and all(
                    path.suffix == ".lock" or path.is_dir() for path in self.path.rglob("*")
                ):
                    shutil.rmtree(self.path, ignore_errors=True)
                raise

    def find_checkpoint(self, asked: dict[str, str], is_claimed: bool) -> Checkpoint | None:
        """Returns the unfinished run of this very request and data, if there is one.

        Only a process that has claimed the folder moves an unreadable checkpoint out of the way.
        """
        path = self.path / CHECKPOINT
        if not path.exists():
            return None
        try:
            checkpoint = checkpoints.load(path)
        except InputError:
            if not self.overwrite:
                raise
            if is_claimed:
                self.get_result(CHECKPOINT).set_aside()
            return None
        if differences := identity.list_differences(checkpoint.state.asked, asked):
            if self.overwrite:
                return None
            raise InputError(
                f"{self.path} holds an unfinished run, but {'; '.join(differences)}. Repeat "
                f"its command to resume it, or {checkpoints.START_AFRESH}."
            )
        networks = filter(None, (checkpoint, checkpoint.boundaries))
        steps = sum(len(network.state.losses) for network in networks)
        logging.info("Resuming %s after step %d.", self.path, steps)
        return checkpoint

    def save_checkpoint(self, checkpoint: Checkpoint) -> None:
        checkpoints.save(self.path / CHECKPOINT, checkpoint)

    def clear_results(self, cases: Sequence[Case]) -> None:
        """Removes an earlier run's results, so that none is taken for one of this run."""
        self.check(cases)
        for result in self._list_earlier_results():
            result.remove()
        if (flag_file := self.get_result(FLAG_FILE)).path.exists():  # The user has edited it.
            flag_file.set_aside()

    def finish(self) -> None:
        """Marks the run as finished."""
        (self.path / CHECKPOINT).unlink()

    def _list_locked(self, cases: Sequence[Case]) -> list[Result]:
        """Returns the files and folders, directly in this folder, that the run writes."""
        paths = (each.path.relative_to(self.path) for each in self._list_planned_results(cases))
        return list(map(self.get_result, dict.fromkeys([MASKS, *(x.parts[0] for x in paths)])))

    def _list_planned_results(self, cases: Sequence[Case]) -> list[Result]:
        """Returns all that the run may write, with the model and the flag file last."""
        planned: list[Result] = []
        for case in self.list_predicted(cases):
            if not case.source.time:  # All times of a stack have the same files.
                planned += self.plan_results(case, cases).values()
            if (subfolder := self.choose_subfolder(case, cases)) and len(cases) > 1:
                planned += [self.get_result(subfolder / name) for name in _OF_A_CASE]
        return [*planned, *map(self.get_result, _OF_THE_RUN)]

    def _list_earlier_results(self) -> list[Result]:
        """Returns what an earlier `train` wrote here, and nobody has edited since."""
        return [each for each in records.list_recorded(self.path) if each.inspect()[1] == ORIGIN]
