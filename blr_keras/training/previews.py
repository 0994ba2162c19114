"""Letting a listener see the coarse network's results while it trains."""

from typing import Any

import keras
import numpy as np

from blr_keras.pipeline.slices import pick_nearest
from blr_keras.training import events
from blr_keras.training.labeller import Labeller
from blr_keras.training.preparation import TrainingData


class OfferPreviews(keras.callbacks.Callback):
    """Sends a `PreviewOffered` after each step. Nothing is computed unless the listener asks.

    Args:
        labeller: Predicts from a copy of the weights, so that training goes on unchanged.
        data: The cases that it predicts.
        listener: Gets the offers.
    """

    def __init__(self, labeller: Labeller, data: TrainingData, listener: events.Listener) -> None:
        super().__init__()
        self._labeller, self._data, self._listener = labeller, data, listener

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._listener(events.PreviewOffered(self._predict))

    def _predict(self, name: str, axis: int, index: int) -> np.ndarray | None:
        names = [case.name for case in self._data.cases]
        if name not in names:
            return None
        number, labeller = names.index(name), self._labeller.load(self.model.get_weights())
        regridding, chosen = self._data.regriddings[number], None
        if axis == regridding.order[0] and self.model.architecture.is_flat:
            chosen = [regridding.grid_slices[index]]
        on_grid = labeller.predict(number, chosen).to_array()
        volume = np.flip(on_grid.transpose(*np.argsort(regridding.order), 3), regridding.flips)
        return volume.take(
            pick_nearest(volume.shape[axis], regridding.input_shape[axis])[index], axis
        )
