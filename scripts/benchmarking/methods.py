"""Running each method of the accuracy benchmark on one input, and scoring it."""

import dataclasses
import functools
import statistics
import time
from collections.abc import Callable

import numpy as np
import tensorflow as tf
from PIL import Image
from scipy import special

from blr_keras import evaluation
from blr_keras.evaluation.measures import jaccard
from blr_keras.inference import motion, prediction
from blr_keras.inference.spool import Spool
from blr_keras.training.checkpoints import RunState
from blr_keras.training.features import CHANNEL_SCALE
from blr_keras.training.inputs import Input
from blr_keras.training.loop import Records
from blr_keras.training.settings import Settings
from blr_keras.training.trainer import Trainer
from scripts.benchmarking import baselines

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
            "unet": lambda: baselines.unet(clip, trainer.usage, trainer.settings),
            "dinov2": lambda: special.softmax(clip.volume[:][..., :classes] / CHANNEL_SCALE, -1),
        }
        if method in others:
            found = {method: others[method]()}
        else:
            model = trainer.fit(RunState({}, {}), Records())
            model._usage = dataclasses.replace(model._usage, follows_motion=False)
            alone = prediction.on_grid(model, clip.volume)[:]
            images = clip.volume[:][..., -self.item.source.shape[-1] :]
            steady = tf.function(motion.steady, autograph=False)(alone[None], images[None])[
                0
            ].numpy()
            found = {method: steady, f"{method}, slice by slice": alone}
        seconds = time.perf_counter() - started
        rows = {name: {**self._on_grid(p), "seconds": seconds} for name, p in found.items()}
        for prefix, edges in (("enlarged", False), ("full", True)):
            usage = dataclasses.replace(trainer.usage, follows_edges=edges)
            scores = self._at_full_size(
                prediction.Prediction(Spool(found[method]), self.item.source, usage)
            )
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
