"""The training side of `signals`: time left, and masks as each stage ends."""

import dataclasses
import math
import os
import time
from typing import Any

import keras

from blr_keras.pipeline.prediction import Prediction
from blr_keras.pipeline.slices import ONE_SLICE
from blr_keras.pipeline.stages.coarse import Coarse
from blr_keras.runs.painting.signals import Signal, Signals
from blr_keras.training import budget
from blr_keras.training.loop.state import RunState
from blr_keras.training.trainer import Trainer

_EVERY_SECONDS = 0.5


class Watcher(keras.callbacks.Callback):
    """For one input. Work is counted in voxels of the coarse network's training examples."""

    def __init__(self, signals: Signals, trainer: Trainer, state: RunState) -> None:
        super().__init__()
        self._signals, self._trainer, self._state = signals, trainer, state
        self._signal, self._sent, self._parent = Signal(), 0.0, os.getppid()
        settings, shapes = trainer.settings, trainer.shapes
        self._coarse = [
            budget.step_work(settings, phase, shapes)
            for phase in settings.phases()
            for _ in range(phase.steps)
        ]
        fine = settings.fine_phase() if trainer.has_fine_stage else None
        self._fine = [budget.step_work(settings, fine, shapes)] * fine.steps if fine else []
        self._predicting = budget.predicting_work(settings, shapes)
        self._is_fine, self._rates = False, [0.0]
        self._step_ended: float | None = None

    def on_train_begin(self, logs: Any = None) -> None:
        self._is_fine, self._step_ended = len(self._state.losses) == len(self._coarse), None

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if os.getppid() != self._parent:  # The viewer is gone.
            raise KeyboardInterrupt
        steps, later = (self._fine, []) if self._is_fine else (self._coarse, self._fine)
        now, before, self._step_ended = time.time(), self._step_ended, time.time()
        if before:
            self._rates = [*self._rates[-50:], (now - before) / steps[epoch]]
        if now - self._sent > _EVERY_SECONDS:
            left = self._seconds(math.fsum([*steps[epoch + 1 :], *later, self._predicting]))
            stage = "Learning the edges" if self._is_fine else "Learning the objects"
            self._send(stage=stage, ends_at=now + left if left else None)

    def on_train_end(self, logs: Any = None) -> None:
        steps = len(self._state.losses)
        is_last = steps == len(self._coarse) and not self._fine
        if not self._is_fine and not is_last:
            working = self._trainer.scenes[0].working
            found = Coarse(self.model, self.model.architecture.total_stride()).in_windows(
                working, ONE_SLICE
            )
            masks = (each.argmax(axis=-1) for each in found)
            self._signals.send_masks(f"step {steps}", masks, found.stored().shape[:3])
            self._send(masks=f"step {steps}")

    def predicting(self) -> None:
        left = self._seconds(self._predicting)
        self._send(stage="Segmenting every slice", ends_at=time.time() + left if left else None)

    def predicted(self, prediction: Prediction) -> None:
        self._signals.send_masks("final", prediction.masks, prediction.masks.shape)
        doubts = prediction.uncertainty().tolist()
        self._send(stage="Writing the results", masks="final", doubts=doubts)

    def _seconds(self, work: float) -> float:
        return work * sorted(self._rates)[len(self._rates) // 2]

    def _send(self, **changes: Any) -> None:
        self._signal, self._sent = dataclasses.replace(self._signal, **changes), time.time()
        self._signals.send(self._signal)
