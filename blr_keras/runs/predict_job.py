"""Predicting inputs with a saved model, and writing their results."""

import dataclasses
import enum
import functools
import pickle
import shutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from absl import logging

from blr_keras import data, evaluation
from blr_keras.data import cases
from blr_keras.errors import InputError
from blr_keras.evaluation.objects import reading
from blr_keras.pipeline import model_file
from blr_keras.pipeline.clean_up import CleanUp
from blr_keras.runs import identity, locks, records, runtime
from blr_keras.runs.destinations import Destinations
from blr_keras.runs.input_writer import InputWriter, find_cutout_class
from blr_keras.runs.inputs import name_source
from blr_keras.runs.progress_line import ProgressLine
from blr_keras.runs.records import Result, State
from blr_keras.runs.scheduler import Scheduler

if TYPE_CHECKING:
    from blr_keras.pipeline.prediction import Predictor

_MISSING = (State.ABSENT, State.INCOMPLETE)


class Outcome(enum.Enum):
    """What became of one of a folder's cases: see `Tally`."""

    WRITTEN = enum.auto()
    UNFAMILIAR = enum.auto()
    KEPT = enum.auto()
    UNRECORDED = enum.auto()


# What became of a case, and the table of its objects if that is wanted.
Done = tuple[Outcome, list[evaluation.ObjectTable]]


@dataclasses.dataclass
class Tally:
    """What became of a folder's cases.

    Attributes:
        count: Number of cases.
        kept: Number of cases whose results were there already, from this model, input and flags.
        unrecorded: Number of cases whose results were there already, edited or without a record.
        unfamiliar: The names of the cases that were far from the model's training data.
        failed: The names of the cases that were skipped.
        tables: The objects of the other cases, by name.
    """

    count: int
    kept: int = 0
    unrecorded: int = 0
    unfamiliar: list[str] = dataclasses.field(default_factory=list)
    failed: list[str] = dataclasses.field(default_factory=list)
    tables: dict[str, list[evaluation.ObjectTable]] = dataclasses.field(default_factory=dict)

    def add(self, name: str, done: Done | InputError) -> None:
        """Counts a case, and warns of one that has failed."""
        if isinstance(done, InputError):
            logging.warning("Skipping %s: %s", name, done)
            self.failed.append(name)
            return
        outcome, self.tables[name] = done
        self.kept += outcome is Outcome.KEPT
        self.unrecorded += outcome is Outcome.UNRECORDED
        if outcome is Outcome.UNFAMILIAR:
            self.unfamiliar.append(name)


@dataclasses.dataclass(frozen=True)
class PredictJob:
    """What `predict` has been asked to do. The fields are its flags.

    Attributes:
        rules: How to read the `labels`. Their axis is the model's.
        reading: The options of `open_volume`.
        propagates: `--follow`.
        objects: The one table of the objects of all cases.
    """

    model: Path
    input: Path
    outputs: Destinations
    labels: Path | None = None
    rules: data.LabelRules = dataclasses.field(default_factory=data.LabelRules)
    reading: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    propagates: bool | None = None
    window: int | None = None
    overwrite: bool = False
    teacher: str | None = None
    teacher_stride: int = 1
    clean_up: CleanUp = dataclasses.field(default_factory=CleanUp)
    cutout_id: int | None = None
    objects: Path | None = None

    def run_on_one(self, scheduler: Scheduler | None = None) -> Path:
        """Predicts a single input, which may be a 3D+time stack. Returns the path of its masks."""
        if scheduler:
            scheduler.start_workers()
        volumes = data.open_time_points(self.input, **self.reading)
        results = self._plan_results(volumes[0], lambda named: named.for_source(volumes[0]))
        table = self._plan_table([result.path for result in results.values()])
        planned = [*results.values(), *filter(None, [table])]
        for result in planned:
            self._check_free(result)
        with locks.hold(planned):
            for result in planned:
                self._check_free(result)  # Another run may have ended in between.
            labels = self._read_labels(self.labels, volumes)
            origin = self._identify(volumes, labels)
            _, tables = self._write(results, volumes, labels, origin, scheduler)
            if table:
                with table.writing(origin) as partial:
                    evaluation.write_objects(partial, tables)
        return results["masks"].path

    def run_on_folder(self, scheduler: Scheduler | None = None) -> Tally:
        """Predicts the cases of a folder. A bad case is named and skipped."""
        self._check_folders()
        cases.find(self.input)  # A refusal should not wait for the model.
        outputs = self._named.paths.values()
        table = self._plan_table([])
        folders = [Result(path, records.choose_root(path)) for path in outputs]
        with locks.hold([*folders, *filter(None, [table])]):
            origin = identity.identify_batch(self._model_digest, self.input)
            if table and table.inspect()[1] != origin:  # A resumed batch completes its own table.
                self._check_free(table)
            channels = self._predictor.model.input_spec.axes[-1]
            found = cases.find(self.input, self.labels, channels, outputs)
            labels = cases.pair(found, self.labels, allow_others=True) if self.labels else {}
            find_cutout_class(self.cutout_id, self._predictor.pipeline.label_map)
            tally = Tally(len(found))
            work = {
                case.name: (case, labels.get(case.name), f"{number} of {tally.count}")
                for number, case in enumerate(found, start=1)
            }
            outcomes: Iterable = ((name, self.try_case(*each)) for name, each in work.items())
            if scheduler:
                packed = pickle.dumps(dataclasses.replace(self))  # Without its loaded model.
                shared = packed, self._model_digest
                items = ((name, (*shared, *each)) for name, each in work.items())
                outcomes = scheduler.map(_try_case, items, output_folders=outputs)
            for name, outcome in outcomes:
                tally.add(name, outcome)
            if table and tally.tables:
                tables = [
                    each.with_files(case.files[0].name)
                    for case in found
                    for each in tally.tables.get(case.name, ())
                ]
                with table.writing(origin) as partial:
                    evaluation.write_objects(partial, tables)
        return tally

    def try_case(self, case: cases.CaseFiles, masks: Path | None, place: str) -> Done | InputError:
        """Writes those results of a folder's case that are not there yet, or returns why not.

        Args:
            case: The case's files.
            masks: Any labels of the case.
            place: Which of the cases it is, for the log.
        """
        try:
            return self._run_on_case(case, masks, place)
        except InputError as error:
            return error

    def _run_on_case(self, case: cases.CaseFiles, masks: Path | None, place: str) -> Done:
        source = case.open(**self.reading)
        results = self._plan_results(source, lambda named: named.for_case(case.name, source))
        labels = self._read_labels(masks, [source])
        origin = self._identify([source], labels)
        written = results["masks"].path
        found = {kind: result.inspect() for kind, result in results.items()}
        if self.overwrite:
            for result in results.values():
                self._check_free(result)
        else:
            for kind, (_, made_from) in found.items():
                if made_from not in (None, origin):
                    raise InputError(
                        f"{results[kind].path} is from another model, input or setting. Pass "
                        "--overwrite to replace it, or write elsewhere."
                    )
            results = {kind: x for kind, x in results.items() if found[kind][0] in _MISSING}
        outcome, tables = Outcome.KEPT, list[evaluation.ObjectTable]()
        if results:
            logging.info("Predicting %s (%s).", case.name, place)
            outcome, tables = self._write(results, [source], labels, origin, name=case.name)
        if self.objects and "masks" not in results:
            tables = [self._measure_written(written, source, case.name)]
        is_unrecorded = any(s in (State.UNRECORDED, State.CHANGED) for s, _ in found.values())
        if is_unrecorded and not self.overwrite and outcome is not Outcome.UNFAMILIAR:
            outcome = Outcome.UNRECORDED
        return outcome, tables

    def _measure_written(
        self, path: Path, source: data.Source, name: str
    ) -> evaluation.ObjectTable:
        """Measures the masks that an earlier run has written, as they are now."""
        label_map = self._predictor.pipeline.label_map
        rules = data.LabelRules(transpose=False, reverse=False, kind=label_map.kind)
        (stored,) = reading.read_masks(path, [source], rules)
        stored = stored.as_classes_of(label_map)
        return evaluation.measure_objects(
            stored, 0, source, stored.label_map, name=name, with_intensity=True
        )

    def _plan_table(self, others: Sequence[Path]) -> Result | None:
        """Returns the result for any table of objects, which must lie in none of the `others`."""
        if not self.objects:
            return None
        path = self.objects.resolve()
        if path.suffix.lower() != ".csv" or path.is_dir():
            raise InputError("--objects writes one .csv file. Give it that extension.")
        if any(map(path.is_relative_to, others)):
            raise InputError(f"{path} is, or lies in, another result. Write --objects elsewhere.")
        return Result(path, records.choose_root(path)).with_existing_record()

    def _read_labels(
        self, masks: Path | None, volumes: Sequence[data.Source]
    ) -> dict[int, data.Labels]:
        return self._predictor.read_labels(masks, volumes, self.rules) if masks else {}

    def _plan_results(
        self, source: data.Source, choose: Callable[[Destinations], Destinations]
    ) -> dict[str, Result]:
        """Returns by kind the results that `choose` makes of the paths that the user named."""
        chosen, named = choose(self._named), self._named.paths
        read = [path for path in (source.path, self.labels, self.model) if path]
        records.refuse_to_replace(read, chosen.paths.values())
        results = chosen.to_results(source, lambda kind: records.choose_root(named[kind]))
        return {kind: result.with_existing_record() for kind, result in results.items()}

    def _check_free(self, result: Result) -> None:
        state = result.check_replaceable()
        if state is not State.ABSENT and not self.overwrite:
            raise InputError(
                f"{result.path} exists. Pass --overwrite to replace it, or choose another path."
            )

    def _check_folders(self) -> None:
        """Results are named like the inputs, so no two of these may share a folder."""
        taken = {path.resolve() for path in (self.input, self.labels) if path}
        for path in self._named.paths.values():
            if path.is_file():
                raise InputError(f"{path} is a file. For a folder of inputs, name a folder.")
            if path in taken:
                raise InputError(
                    f"{path} is also the input, the labels or another output. Give the results a "
                    "folder of their own."
                )
            taken.add(path)

    def _identify(self, volumes: Sequence[data.Source], labels: Mapping[int, data.Labels]) -> str:
        options: dict[str, object] = {"follow": self.propagates, "window": self.window}
        options |= {"teacher": self.teacher, "teacher_stride": self.teacher_stride}
        options |= {**dataclasses.asdict(self.clean_up), "cutout_id": self.cutout_id}
        return identity.identify_prediction(self._model_digest, volumes, labels, options)

    def _write(
        self,
        results: Mapping[str, Result],
        volumes: Sequence[data.Source],
        labels: Mapping[int, data.Labels],
        origin: str,
        scheduler: Scheduler | None = None,
        name: str = "",
    ) -> Done:
        """Predicts an input and writes its results, but for the table of objects.

        Args:
            results: The results to write, by kind.
            volumes: The input, or each time of a stack.
            labels: The labels of each volume that has any, by its place among them.
            origin: What the results' records are to say that they were made from.
            scheduler: A Dask scheduler whose workers predict the tiles, if there is one.
            name: What the table of objects calls the input, if not by its file.
        """
        label_map, first = self._predictor.pipeline.label_map, next(iter(results.values()))
        from blr_keras.pipeline.windows import Windows
        from blr_keras.runs.teaching import Teaching

        teacher = self.teacher and Teaching(
            self.teacher, first.root, ProgressLine(), self.teacher_stride
        )
        workers = scheduler.predict_tiles if scheduler else None
        writer = InputWriter(results, label_map, origin, cutout_id=self.cutout_id)
        is_unfamiliar, tables = False, []
        for time, source in enumerate(volumes):
            if len(volumes) > 1:
                logging.info("Predicting time %d of %d.", time + 1, len(volumes))
            windows = Windows(workers=workers, folder=first.tiles_path / f"{origin[:16]}-{time}")
            prediction = self._predictor(source, labels.get(time), None, teacher or None, windows)
            found = writer.add(prediction, source), prediction.axis, source, label_map
            if self.objects:
                called = name or name_source(source)
                tables.append(evaluation.measure_objects(*found, name=called, with_intensity=True))
            is_unfamiliar |= prediction.is_unfamiliar
            if cleaned := prediction.cleaned.describe():
                logging.info("%s: %s", name_source(source), cleaned)
        shutil.rmtree(first.tiles_path, ignore_errors=True)
        return Outcome.UNFAMILIAR if is_unfamiliar else Outcome.WRITTEN, tables

    @functools.cached_property
    def _named(self) -> Destinations:
        """The outputs by their real paths, so that each has one record however it is spelled."""
        return Destinations(**{kind: path.resolve() for kind, path in self.outputs.paths.items()})

    @functools.cached_property
    def _model_digest(self) -> str:
        return records.digest_file(self.model)

    @functools.cached_property
    def _predictor(self) -> "Predictor":
        if model_file.takes_single_slices(self.model):
            runtime.share_cores()
        runtime.start_tensorflow()
        from blr_keras.pipeline.prediction import Predictor

        model, on_slice = model_file.load(self.model), ProgressLine().count_slices
        return Predictor(model, self.window, self.clean_up, self.propagates, on_slice)


def _try_case(packed: bytes, model_digest: str, *case: Any) -> Done | InputError:
    """Runs on a Dask worker, which keeps the model loaded from one case to the next."""
    return _unpack(packed, model_digest).try_case(*case)


@functools.lru_cache(maxsize=1)
def _unpack(packed: bytes, model_digest: str) -> PredictJob:
    job = pickle.loads(packed)
    if records.digest_file(job.model) != model_digest:
        raise InputError(
            f"A worker does not see {job.model}. For a folder of inputs, all workers need the "
            "model, the inputs and the outputs at the same paths."
        )
    return job
