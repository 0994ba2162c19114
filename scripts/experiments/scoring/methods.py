"""Running each method of the accuracy benchmark on one input, and scoring it."""

import dataclasses
import functools
import time
from collections.abc import Callable

import numpy as np
from scipy import special

from blr_keras import evaluation
from blr_keras.models.segmenter import Segmenter
from blr_keras.pipeline import stages
from blr_keras.pipeline.prediction import Prediction
from blr_keras.pipeline.scene import Scene
from blr_keras.pipeline.slices import Stream, Window
from blr_keras.pipeline.stages import enlarge
from blr_keras.pipeline.stages.fine import Fine
from blr_keras.pipeline.stages.follow import Follow
from blr_keras.pipeline.stages.tie import Tie
from blr_keras.runs import results
from blr_keras.runs.inputs import Input
from blr_keras.training.classifier import CHANNEL_SCALE
from blr_keras.training.loop.phases import Records
from blr_keras.training.loop.state import RunState
from blr_keras.training.settings import Settings
from blr_keras.training.trainer import Trainer
from scripts.experiments.scoring import baselines

Rows = dict[str, dict[str, float]]


@dataclasses.dataclass
class Contest:
    """One input and its labels. The methods never see its truth."""

    item: Input
    settings: Settings
    features: str
    _fine_by_seed: dict[int, tuple[Segmenter | None, float]] = dataclasses.field(
        default_factory=dict
    )

    def run(self, method: str, seed: int) -> Rows:
        """The scores of the method and, for a network, those after each of its stages."""
        pretrained = method in ("dinov2", "features")
        trainer, seconds = self._with_features if pretrained else self._plain
        trainer.settings = dataclasses.replace(trainer.settings, seed=seed)
        if method in ("unet", "default", "features"):
            return self._in_stages(method, trainer, seconds)
        started, labels = time.perf_counter() - seconds, self.item.labels
        seen, clip, classes = trainer.scenes[0], trainer.clips[0], len(labels.label_map.ids)

        def enlarged(small: np.ndarray) -> Stream:
            return enlarge.along_edges(Stream.of(small), seen)

        others: dict[str, Callable[[], Stream]] = {
            "interpolation": lambda: baselines.interpolation(labels, seen),
            "carried": lambda: baselines.interpolation(labels, seen, along_flow=True),
            "contours": lambda: baselines.contours(labels, len(clip.volume)),
            "forest": lambda: enlarged(baselines.forest(clip, seed)),
            "dinov2": lambda: enlarged(
                special.softmax(clip.volume[:][..., :classes] / CHANNEL_SCALE, -1)
            ),
        }
        found = others[method]().kept()
        seconds = time.perf_counter() - started
        return {method: {**self._scores(found), "seconds": seconds}}

    def _in_stages(self, method: str, trainer: Trainer, seconds: float) -> Rows:
        """Every coarse network gets the same later stages, down to the same fine network."""
        seed, labels, seen = trainer.settings.seed, self.item.labels, trainer.scenes[0]
        if seed not in self._fine_by_seed:
            started = time.perf_counter()
            self._fine_by_seed[seed] = trainer.fit_fine(Records()), time.perf_counter() - started
        fine, fine_seconds = self._fine_by_seed[seed]
        started = time.perf_counter() - seconds - fine_seconds
        row: dict[str, stages.Stage]
        if method == "unet":
            row = {
                "coarse": baselines.unet(trainer.clips[0], trainer.settings),
                "follow": Follow(labels),
                "enlarge": enlarge.along_edges,
                **({"fine": Fine(fine, trainer.pipeline.mirror)} if fine else {}),
                "tie": Tie(labels),
            }
        else:
            state = RunState({}, {})
            model = trainer.assembled(trainer.fit_coarse(state, Records()), fine, state)
            row = stages.of_model(model, Window(1), labels, trainer.pipeline.follows_motion)
        found, last = {}, seen.working
        for name, stage in row.items():
            found[name] = last = stage(last, seen).kept()
        rows = {method: {"seconds": time.perf_counter() - started}}
        rows[method] |= self._scores(last)
        if (expected := self._expected_j(row, last, seen)) is not None:
            rows[method]["expected_j"] = expected
        earlier = {"coarse": enlarge.along_edges(found["coarse"], seen), "follow": found["enlarge"]}
        earlier["fine"] = found.get("fine", found["enlarge"])
        return rows | {f"{method}, up to {name}": self._scores(x) for name, x in earlier.items()}

    def _expected_j(
        self, row: dict[str, stages.Stage], last: Stream, seen: Scene[Stream]
    ) -> float | None:
        tie = row.get("tie")
        errors = tie.expected_errors(seen) if isinstance(tie, Tie) else None
        return results.expected_j(self.item, Prediction(last, self.item.labels.axis, errors))

    @functools.cached_property
    def _plain(self) -> tuple[Trainer, float]:
        return self._prepared(self.settings)

    @functools.cached_property
    def _with_features(self) -> tuple[Trainer, float]:
        return self._prepared(dataclasses.replace(self.settings, features=self.features))

    def _prepared(self, settings: Settings) -> tuple[Trainer, float]:
        started = time.perf_counter()
        trainer = Trainer([self.item.source], [self.item.labels], settings)
        return trainer, time.perf_counter() - started

    def _scores(self, slices: Stream) -> dict[str, float]:
        labels, truth = self.item.labels, self.item.truth
        assert truth
        masks = Prediction(slices, labels.axis).classes()
        found = evaluation.score(
            masks, labels.label_map, truth, exclude=labels.drawn, axis=labels.axis
        )
        return {"j": found.j, "f": found.f, "dice": found.dice}
