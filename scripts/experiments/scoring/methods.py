"""Running each method of the accuracy benchmark on one input, and scoring it."""

import dataclasses
import functools
import time
from collections.abc import Callable

import numpy as np
from scipy import special

from blr_keras.imaging import planes
from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline import stages
from blr_keras.pipeline.clean_up import CleanUp
from blr_keras.pipeline.model import Pipeline
from blr_keras.pipeline.prediction import Prediction, estimate_errors
from blr_keras.pipeline.slices import Stream
from blr_keras.pipeline.stages import upsample
from blr_keras.pipeline.teacher import Teacher
from blr_keras.runs import metrics
from blr_keras.runs.teaching import Teaching
from blr_keras.training.case import Case
from blr_keras.training.classifier import CHANNEL_SCALE
from blr_keras.training.loop.state import RunState
from blr_keras.training.preparation import soften
from blr_keras.training.request import Request
from blr_keras.training.trainer import Trainer
from scripts.experiments.scoring import baselines, parts
from scripts.experiments.trainers import make_trainer

Rows = dict[str, dict[str, float]]
_NO_CLEAN_UP = CleanUp(min_size=0)


@dataclasses.dataclass
class Contest:
    """One input and its labels. The methods never see its ground truth."""

    case: Case
    request: Request
    features: str
    teaching: Teaching
    _boundaries_by_seed: dict[int, tuple[Segmenter | None, float]] = dataclasses.field(
        default_factory=dict
    )

    def run(self, method: str, seed: int) -> Rows:
        """Returns the scores of the method and, for a network, those after each of its stages."""
        if method == "sam2":
            return {method: self._run_sam2()}
        if method == "teacher":
            trainer, seconds = self._with_teacher
        else:
            pretrained = method in ("dinov2", "features")
            trainer, seconds = self._with_features if pretrained else self._plain
        request = dataclasses.replace(trainer.plan.request, seed=seed)
        trainer.plan = dataclasses.replace(trainer.plan, request=request)
        if method == "parts":
            return self._run_without_each_part(trainer)
        if method in ("unet", "default", "features", "teacher"):
            return self._run_in_stages(method, trainer, seconds)
        started, labels = time.perf_counter() - seconds, self.case.labels
        prepared, classes = trainer.data.inputs[0], len(labels.label_map.ids)
        volume = prepared.network_input.to_array()

        def upsampled(small: np.ndarray) -> Stream:
            return upsample.along_edges(Stream.of(small), prepared)

        others: dict[str, Callable[[], Stream]] = {
            "interpolation": lambda: baselines.interpolation(labels, prepared),
            "propagated": lambda: baselines.interpolation(labels, prepared, along_flow=True),
            "contours": lambda: baselines.contours(labels, len(volume)),
            "forest": lambda: upsampled(
                baselines.forest(volume, soften(labels, volume.shape[1:3]), seed)
            ),
            "dinov2": lambda: upsampled(special.softmax(volume[..., :classes] / CHANNEL_SCALE, -1)),
        }
        found = others[method]().cached()
        seconds = time.perf_counter() - started
        return {method: {**self._score(found), "seconds": seconds}}

    def _run_sam2(self) -> dict[str, float]:
        """Scores SAM 2.1 alone. Its time counts only the slices that were not kept from before."""
        prepared, labels = self._plain[0].data.inputs[0], self.case.labels
        started = time.perf_counter()
        teacher = Teacher(self.teaching.name, prepared.raw, labels, self.teaching.cache)
        logits, size = (
            self.teaching.propagate_labels(teacher, 1).logits,
            prepared.regridding.shape[1:],
        )
        seconds = time.perf_counter() - started
        found = Stream(len(logits), lambda: (planes.resize(each, size) for each in logits))
        return {**self._score(found), "seconds": seconds}

    def _run_in_stages(self, method: str, trainer: Trainer, seconds: float) -> Rows:
        """Every coarse network gets the same later stages, down to the same boundary network."""
        plan, labels, prepared = trainer.plan, self.case.labels, trainer.data.inputs[0]
        boundaries, more_seconds = self._fit_boundaries(trainer)
        started = time.perf_counter() - seconds - more_seconds
        propagates, errors = stages.include_propagation(plan.stages), None
        propagated = trainer.data.propagate_labels(0) if propagates else []
        if method == "unet":
            coarse = baselines.unet(trainer)
            pipeline = Pipeline(
                plan.grid,
                labels.label_map,
                plan.stages,
                mirror=plan.mirror,
                boundary_network=boundaries,
            )
        else:
            state = RunState()
            model = trainer.assemble(trainer.fit_coarse(state), boundaries, state)
            pipeline = Pipeline.of(model)
            coarse = pipeline.make_coarse(model)
            errors = estimate_errors(pipeline.expected_error, propagated, len(prepared.raw))
        last = coarse.predict(prepared.network_input, coarse.window)
        found = {"coarse": last}
        later = pipeline.build_stages(labels=labels, propagates=propagates, propagated=propagated)
        for name, stage in later.items():
            found[name] = last = stage(last, prepared).cached()
        rows = {method: {"seconds": time.perf_counter() - started}}
        rows[method] |= self._score(last, errors)
        rows[f"{method}, cleaned up"] = self._score(last, errors, CleanUp())
        earlier = {
            "coarse": upsample.along_edges(found["coarse"], prepared),
            "upsample": found["upsample"],
            "refine": found.get("refine", found["upsample"]),
        }
        return rows | {f"{method}, up to {name}": self._score(x) for name, x in earlier.items()}

    def _run_without_each_part(self, trainer: Trainer) -> Rows:
        """Scores each variant of `parts.take_out`."""
        rows = {}
        for variant in parts.take_out(trainer, *self._fit_boundaries(trainer)):
            scores = self._score(variant.slices, variant.errors, CleanUp())
            rows[variant.name] = scores | {"seconds": variant.seconds}
        return rows

    def _fit_boundaries(self, trainer: Trainer) -> tuple[Segmenter | None, float]:
        """Returns the boundary network of the trainer's seed, and the seconds that it took."""
        if (seed := trainer.plan.request.seed) not in self._boundaries_by_seed:
            started = time.perf_counter()
            self._boundaries_by_seed[seed] = trainer.fit_boundaries(), time.perf_counter() - started
        return self._boundaries_by_seed[seed]

    @functools.cached_property
    def _plain(self) -> tuple[Trainer, float]:
        return self._prepare(self.request)

    @functools.cached_property
    def _with_features(self) -> tuple[Trainer, float]:
        return self._prepare(dataclasses.replace(self.request, features=self.features))

    @functools.cached_property
    def _with_teacher(self) -> tuple[Trainer, float]:
        started = time.perf_counter()
        trainer, _ = self._prepare(dataclasses.replace(self.request, teacher=self.teaching.name))
        if teacher := self.teaching.try_out(self.case.labels, trainer.data.inputs[0]):
            trainer.data.teacher_masks[0] = self.teaching.propagate_labels(teacher, 1)
        return trainer, time.perf_counter() - started

    def _prepare(self, request: Request) -> tuple[Trainer, float]:
        started = time.perf_counter()
        trainer = make_trainer([self.case], request)
        trainer.data.prepare(0, trainer.plan.coarse.near)
        return trainer, time.perf_counter() - started

    def _score(
        self, slices: Stream, errors: np.ndarray | None = None, clean_up: CleanUp = _NO_CLEAN_UP
    ) -> dict[str, float]:
        source, labels, axis = self.case.source, self.case.labels, self.case.labels.axis
        prediction = Prediction(
            slices, axis, errors, lambda x, sure: clean_up.apply(x, source, axis, labels, sure)
        )
        found = metrics.score(self.case, prediction)
        assert found
        row = {"j": found.scores.j, "f": found.scores.f, "dice": found.scores.dice}
        return row | {"expected_j": found.expected_j.value} if found.expected_j else row
