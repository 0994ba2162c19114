"""The callback that decides when the block rank changes."""

import dataclasses
import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np

from blr_keras.layers import arguments
from blr_keras.rank import change

_CLEAR_RISE = 0.1
_LAST_SHRINK = 0.75  # The fraction of the epochs after which too few are left to recover.


@dataclasses.dataclass
class Trend:
    """The losses since the rank last changed, which are the automatic rule's whole state.

    Attributes:
        ceiling: The lowest rank that was seen to overfit.
        pending: The training losses of the epochs in the current period.
        losses: The mean training loss of each finished period.
        validation_losses: Pairs of a validation loss and the training loss at that time.
    """

    ceiling: float = math.inf
    pending: list[float] = dataclasses.field(default_factory=list)
    losses: list[float] = dataclasses.field(default_factory=list)
    validation_losses: list[list[float]] = dataclasses.field(default_factory=list)

    def stalls(self, patience: int, min_delta: float) -> bool:
        """Whether the last `patience` losses failed to beat the best before by `min_delta`."""
        earlier, recent = self.losses[:-patience], self.losses[-patience:]
        return bool(earlier) and min(recent) > min(earlier) - min_delta * abs(min(earlier))

    def overfits(self, patience: int, min_delta: float) -> bool:
        """Whether the validation loss has clearly risen while the training loss kept falling.

        It compares means over `patience` epochs, since a single lucky epoch makes a false best.
        """
        history = self.validation_losses
        means = [np.mean(history[i : i + patience], 0) for i in range(len(history) - patience + 1)]
        if len(means) <= patience:
            return False
        (best, loss_then), (now, loss_now) = min(means[:-patience], key=lambda m: m[0]), means[-1]
        rose = now > max(best + _CLEAR_RISE * abs(best), loss_now)
        return bool(rose and loss_now < loss_then - min_delta * abs(loss_then))


class AdaptiveRank(keras.callbacks.Callback):
    """Changes the rank of a model's trainable `SymmetricBLR` layers between epochs.

    Growing keeps the trained rows and their optimizer state, and adds small random ones, up to
    each layer's `max_rank`. Shrinking drops the rows that add least to the output. The logs get
    `rank`. Each change has the model traced again.

    Args:
        schedule: Ranks that share the epochs equally, such as `[4, 8]`, or `{first_epoch: rank}`.
            Without it, the rank doubles when the loss stalls, and halves when the validation loss
            rises by a tenth while the loss falls. It does not return to a rank that overfitted,
            nor shrink in the last quarter of the epochs.
        patience: How many epochs a stall or a rise must last.
        min_delta: The smallest relative fall of the loss that counts.
        period: For very short epochs: how many are averaged, and count as one in `patience`.

    Attributes:
        trend: What the rule remembers. To resume a run, save it and put it back.

    >>> model = keras.Sequential([keras.Input([8, 4]), blr.SymmetricBLR(1, max_rank=2)])
    >>> model.compile("adam", "mse")
    >>> x = np.ones([1, 8, 4])
    >>> model.fit(x, x, epochs=2, callbacks=[AdaptiveRank([1, 2])], verbose=0).history["rank"]
    [1, 2]
    """

    def __init__(
        self,
        schedule: Sequence[int] | Mapping[int, int] | None = None,
        *,
        patience: int = 3,
        min_delta: float = 0.02,
        period: int = 1,
    ) -> None:
        super().__init__()
        self._ranks: tuple[int, ...] = ()
        self._epochs: Sequence[int] = ()
        if isinstance(schedule, Mapping):
            self._epochs = arguments.integers("schedule", sorted(schedule), 0)
            schedule = [schedule[epoch] for epoch in self._epochs]
        if schedule is not None:
            self._ranks = arguments.integers("schedule", schedule)
        self._patience = arguments.integer("patience", patience)
        self._min_delta = min_delta
        self._period = arguments.integer("period", period)
        self.trend = Trend()

    def on_train_begin(self, logs: Any = None) -> None:
        if not change.adaptive_layers(self.model):
            raise ValueError(
                "AdaptiveRank found no trainable SymmetricBLR layer in the model. If it makes its "
                "layers in `build`, build it before `fit`."
            )
        if max(self._ranks, default=0) > self._max_rank:
            raise ValueError(
                f"The schedule reaches rank {max(self._ranks)}, but the model has room for "
                f"{self._max_rank}. Make it with max_rank={max(self._ranks)}."
            )

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        rank = self._scheduled(epoch) if self._ranks else self._automatic(epoch)
        if rank != self._rank:
            change.set_rank(self.model, rank, seed=epoch)
            self.trend = Trend(self.trend.ceiling)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        logs["rank"] = self._rank
        trend = self.trend
        trend.pending.append(float(logs["loss"]))
        if (epoch + 1) % self._period == 0:
            trend.losses.append(statistics.fmean(trend.pending))
            trend.pending.clear()
            if "val_loss" in logs:
                trend.validation_losses.append([float(logs["val_loss"]), trend.losses[-1]])

    def on_train_end(self, logs: Any = None) -> None:
        # An earlier callback, such as EarlyStopping, may have put back weights of a higher rank.
        for layer in change.adaptive_layers(self.model):
            rows = layer.kernel.numpy().reshape(-1, layer.max_rank).any(axis=0).nonzero()[0]
            if rows.size and rows[-1] >= layer.rank:
                layer.rank = int(rows[-1]) + 1
                change.retrace(self.model)

    @property
    def _rank(self) -> int:
        return max(layer.rank for layer in change.adaptive_layers(self.model))

    @property
    def _max_rank(self) -> int:
        return max(layer.max_rank for layer in change.adaptive_layers(self.model))

    def _scheduled(self, epoch: int) -> int:
        epochs = self._epochs or equal_shares(len(self._ranks), self.params["epochs"])
        due = [rank for first, rank in zip(epochs, self._ranks, strict=True) if first <= epoch]
        return due[-1] if due else self._rank

    def _automatic(self, epoch: int) -> int:
        rank, trend = self._rank, self.trend
        in_time = epoch < _LAST_SHRINK * self.params["epochs"]
        if in_time and trend.overfits(self._patience, self._min_delta):
            trend.ceiling = rank
            return max(1, rank // 2)
        higher = min(2 * rank, self._max_rank)
        stalls = trend.stalls(self._patience, self._min_delta)
        return higher if stalls and higher < trend.ceiling else rank


def equal_shares(count: int, epochs: int) -> list[int]:
    """The first epoch of each of `count` equal parts."""
    return [index * epochs // count for index in range(count)]
