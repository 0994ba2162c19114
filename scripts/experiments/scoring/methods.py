"""Running each method of the accuracy benchmark on one input, and scoring it."""

import dataclasses
import functools
import statistics
import time
from collections.abc import Callable

import numpy as np
from PIL import Image
from scipy import special

from blr_keras import evaluation
from blr_keras.evaluation.measures import jaccard
from blr_keras.pipeline import enlarge, prediction, stages
from blr_keras.pipeline.slices import Stream, Window
from blr_keras.pipeline.steady import steady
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

    def run(self, method: str, seed: int) -> Rows:
        """The scores of the method, and of any variants that cost no further training."""
        pretrained = method in ("dinov2", "features")
        trainer, seconds = self._with_features if pretrained else self._plain
        trainer.settings = dataclasses.replace(trainer.settings, seed=seed)
        clip, started = trainer.clips[0], time.perf_counter() - seconds
        classes = len(self.item.labels.coding.ids)
        others: dict[str, Callable[[], np.ndarray]] = {
            "interpolation": lambda: baselines.interpolation(clip),
            "forest": lambda: baselines.forest(clip, seed),
            "dinov2": lambda: special.softmax(clip.volume[:][..., :classes] / CHANNEL_SCALE, -1),
        }
        row: dict[str, stages.Stage]
        if method in others:
            row = {"coarse": lambda *_: Stream.of(others[method]())}
        elif method == "unet":
            row = {"coarse": baselines.unet(clip, trainer.settings), "steady": steady}
        else:
            row = stages.of_model(trainer.fit(RunState({}, {}), Records()), Window(16))
            del row["enlarge"]
        seen, axis = trainer.scenes[0], self.item.labels.axis
        *earlier, last = stages.run(row, seen)
        found = {method: last} | {f"{method}, slice by slice": each for each in earlier}
        seconds = time.perf_counter() - started
        rows = {n: {**self._on_grid(p.stored()[:]), "seconds": seconds} for n, p in found.items()}
        for prefix, stage in (("enlarged", enlarge.linearly), ("full", enlarge.along_edges)):
            scores = self._at_full_size(prediction.Prediction(last, stage(last, seen), axis))
            rows[method] |= {f"{prefix}_{key}": getattr(scores, key) for key in ("j", "f", "dice")}
        return rows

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

    def _on_grid(self, probabilities: np.ndarray) -> dict[str, float]:
        """J against the truth's mean in each working pixel, and J's mean step between slices."""
        labels, truth = self.item.labels, self.item.truth
        assert truth
        ids, size = truth.coding.ids, probabilities.shape[2:0:-1]
        objects = [(labels.coding.ids.index(i), ids.index(i)) for i in ids if i]
        js = []
        for index, true in enumerate(np.moveaxis(truth.volume(), labels.axis, 0)):
            if index not in labels.drawn:
                masks = (Image.fromarray(np.float32(true == k)) for k in range(len(ids)))
                shares = [np.asarray(mask.resize(size, Image.Resampling.BOX)) for mask in masks]
                small = np.argmax(shares, 0)
                ours = probabilities[index].argmax(-1)
                js.append(statistics.fmean(jaccard(ours == a, small == b) for a, b in objects))
        return {"j": statistics.fmean(js), "jitter": float(np.abs(np.diff(js)).mean())}

    def _at_full_size(self, predicted: prediction.Prediction) -> evaluation.Scores:
        labels, truth = self.item.labels, self.item.truth
        assert truth
        return evaluation.score(
            predicted.classes(), labels.coding, truth, exclude=labels.drawn, axis=labels.axis
        )
