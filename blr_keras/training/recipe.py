"""What to train and how, as plain data. The loop knows nothing of any one recipe."""

import dataclasses
import math
from collections.abc import Sequence

from blr_keras.models.architecture import (
    PAPER_LEVELS,
    PAPER_WIDTH,
    Architecture,
    axes_by_spacing,
    u_shape,
)

VIEWS = 8  # Shifted copies that a prediction averages.


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """The largest random change of each kind."""

    shift: float = 0.0  # As a share of the size, beyond the one coarsest voxel always used.
    degrees: float = 0.0
    zoom: float = 1.0
    intensity: float = 0.0
    mirror: bool = False  # Colour images only: in a scan, left and right may be classes.


@dataclasses.dataclass(frozen=True)
class Stage:
    """A run of steps on one kind of example, with a warm-up and a cosine decay of its own."""

    name: str
    steps: int
    whole: bool  # The whole clip, or else single labelled slices.
    batch_size: int
    learning_rate: float
    augmentation: Augmentation

    def learning_rate_at(self, step: int) -> float:
        warm_up = min(1.0, (step + 1) / min(10, self.steps))
        return self.learning_rate * warm_up * (1 + math.cos(math.pi * step / self.steps)) / 2


@dataclasses.dataclass(frozen=True)
class Recipe:
    levels: tuple[int, ...]
    width: int
    rank: int
    learns_channel_maps: bool
    stages: tuple[Stage, ...]
    transform: str = "haar"

    @property
    def starts_flat(self) -> bool:
        """Whether training starts on single slices, which leaves their axis uncoarsened."""
        return not self.stages[0].whole

    @property
    def mirrors(self) -> bool:
        return self.stages[0].augmentation.mirror

    def stages_for(self, steps: int | None) -> tuple[Stage, ...]:
        """The stages, stretched to `steps` in all. Each keeps a step if there are enough."""
        usual = sum(stage.steps for stage in self.stages)
        steps = steps or usual
        first, *rest = self.stages[:steps]
        rest = [dataclasses.replace(s, steps=max(1, s.steps * steps // usual)) for s in rest]
        return dataclasses.replace(first, steps=steps - sum(s.steps for s in rest)), *rest

    def architecture(
        self,
        classes: int,
        channels: int,
        ranks: tuple[int, int],
        spacing: Sequence[float],
        block: str = "blr",
    ) -> Architecture:
        """The network for data of this kind; `spacing` starts with the axis of the slices."""
        candidates = (1, 2) if self.starts_flat else (0, 1, 2)
        return Architecture(
            num_classes=classes,
            rank=ranks[0],
            max_rank=ranks[1],
            levels=self.levels,
            width=max(self.width, classes, min(channels, 16)),
            axes=axes_by_spacing(spacing, candidates, max(self.levels)),
            transform=self.transform,
            block=block,
        )


_VARIED = Augmentation(shift=0.1, degrees=10.0, zoom=1.35, intensity=0.2, mirror=True)

RECIPES = {
    # A step on two slices costs a few per cent of one on a clip, and teaches nearly as much. The
    # kernels' outer planes start at zero, so the second stage takes over the same function.
    "default": Recipe(
        levels=u_shape(2, 2, 2, 3, 2, 2, 2),
        width=8,
        rank=16,
        learns_channel_maps=True,
        stages=(
            Stage("labelled slices", 792, False, 2, 1e-2, _VARIED),
            Stage("whole clip", 8, True, 1, 3e-4, _VARIED),
        ),
    ),
    "paper": Recipe(
        levels=PAPER_LEVELS,
        width=PAPER_WIDTH,
        rank=8,
        learns_channel_maps=False,
        stages=(Stage("whole clip", 160, True, 1, 5e-3, Augmentation()),),
    ),
}
