"""Training on one volume that no single device can hold."""

from collections.abc import Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from blr_keras.distribute import step, volume
from blr_keras.distribute.replicas import watching_workers
from blr_keras.distribute.volume import Volume
from blr_keras.models.reversible_net import ReversibleNet


class Sharded:
    """Trains a model on one volume, of which each replica holds a run of planes of the first axis.

    The weights end as `model.fit(x[None], y[None])` leaves them on one device, to rounding. Every
    worker runs the same program. Afterwards, use and save `model` as always.

    Args:
        model: A `ReversibleNet` or a `Segmenter` of symmetric blocks. It may be made within
            `strategy.scope()` or outside.
        strategy: A `MirroredStrategy` or a `MultiWorkerMirroredStrategy`.

    >>> model = blr.Segmenter(num_classes=2, levels=[0, 1, 0])
    >>> model.compile("adam", blr.DiceCrossEntropy())
    >>> x = np.random.default_rng(0).normal(size=(12, 8, 8, 1))
    >>> history = Sharded(model, tf.distribute.MirroredStrategy()).fit(x, x > 0, 2, verbose=0)
    >>> len(history.history["loss"])
    2
    """

    def __init__(self, model: ReversibleNet, strategy: tf.distribute.Strategy) -> None:
        volume.check_model(model, "Sharded")
        step.check_blocks(model)
        self.model, self._strategy = model, strategy
        self._step = step.ShardedStep(model, strategy)

    def fit(
        self,
        x: Any,
        y: Any,
        epochs: int = 1,
        verbose: int | str = "auto",
        callbacks: Sequence[keras.callbacks.Callback] | None = None,
        initial_epoch: int = 0,
    ) -> keras.callbacks.History:
        """Takes one step on the whole volume in each epoch. It logs the loss, but no metrics.

        Args:
            x: `(*spatial, channels)`, as anything that slices: NumPy, a memmap, HDF5 or Zarr. Each
                worker reads only its own planes, once.
            y: The targets, as such an array too.
            epochs, verbose, callbacks, initial_epoch: As for `keras.Model.fit`.
        """
        replicas = self._step.replicas
        with watching_workers(len(replicas.local) < len(replicas.all)):
            return self._fit(x, y, range(initial_epoch, epochs), verbose, callbacks)

    def _fit(self, x: Any, y: Any, epochs: range, verbose: Any, callbacks: Any) -> Any:
        model = self.model
        step.find_loss(model)
        inputs = Volume.for_model(x, model)
        parts = self._read_parts(inputs, y)
        self._share_weights()
        shows = verbose != 0 and self._step.replicas.local[0].index == 0
        options = {"verbose": verbose, "epochs": epochs.stop, "steps": 1}
        hooks = keras.callbacks.CallbackList(callbacks, True, shows, model, **options)
        model.stop_training, logs = False, {}
        hooks.on_train_begin()
        first = model.take_restored_epoch() or epochs.start
        replicas = self._step.replicas
        if len(set(replicas.gather(1 + first)) - {0}) > 1:
            raise ValueError(
                "The workers would start at different epochs. Give them the same `initial_epoch`, "
                "and any BackupAndRestore a folder that all of them can read."
            )
        for epoch in range(first, epochs.stop):
            hooks.on_epoch_begin(epoch)
            hooks.on_train_batch_begin(0)
            logs = {"loss": self._step(parts, inputs.sizes[0])}
            logs["reconstruction_error"] = model.stack.reconstruction_error
            hooks.on_train_batch_end(0, logs)
            hooks.on_epoch_end(epoch, logs)
            if model.stop_training:
                break
        model.optimizer.finalize_variable_values(model.trainable_weights)
        hooks.on_train_end(logs)
        return model.history

    def _read_parts(self, inputs: Volume, y: Any) -> list[step.Part]:
        """Returns each local replica's prepared input and targets, on its device."""
        model, replicas = self.model, self._step.replicas
        if any(axis % inputs.axes == 0 for axis in model.collapse_axes):
            raise ValueError("Sharded splits the first axis, so `collapse_axes` may not hold it.")
        _, *sizes, channels = model.compute_output_shape((1, *inputs.sizes, inputs.channels))
        targets = Volume(y, len(sizes), inputs.has_batch)
        if targets.sizes != tuple(sizes) or targets.channels not in (1, channels):
            raise ValueError(
                f"For this `x`, the model's output has the shape {(*sizes, channels)}, so `y` must "
                f"have that, or {tuple(sizes)} for class ids. Received shape: {tuple(y.shape)}"
            )
        planes = self._step.divide(inputs.sizes[0])
        owned = [planes[replica.index] for replica in replicas.local]
        boxes = [(slice(r.start, r.stop), *(slice(0, n) for n in inputs.sizes[1:])) for r in owned]
        raw = list(map(inputs.read, boxes))
        prepare: volume.Prepare = volume.as_batch

        def blocks() -> Iterator[tuple[volume.Box, np.ndarray]]:
            for values, own in zip(raw, owned, strict=True):
                yield from Volume(values, inputs.axes).blocks(own.start)

        if model.standardize:
            prepare = volume.Standardization.fit(inputs, model.padding, blocks, replicas.gather)
        parts: list[step.Part] = []
        for replica, box in zip(replicas.local, boxes, strict=True):
            own = targets.read(volume.scale_box(box, model))
            own = own.astype(np.float32) if own.dtype.kind in "bf" else own
            with tf.device(replica.device):
                parts.append([tf.identity(prepare(raw.pop(0), box)), tf.identity(own[None])])
        return parts

    def _share_weights(self) -> None:
        """Builds the optimizer, and gives every worker the first one's weights."""
        model, replicas = self.model, self._step.replicas
        with model.distribute_strategy.scope():
            if not model.optimizer.built:
                model.optimizer.build(model.trainable_weights)
        if model.distribute_strategy is not self._strategy:
            model.set_weights([replicas.gather(each)[0] for each in model.get_weights()])
