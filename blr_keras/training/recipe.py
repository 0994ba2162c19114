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


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """The largest random change of each kind."""

    shift: float = 0.0  # As a share of the size, beyond the one coarsest voxel always used.
    degrees: float = 0.0
    zoom: float = 1.0
    intensity: float = 0.0
    mirror: bool = False
    shear: float = 0.0
    pastes: int = 0  # Further copies of the objects, laid over an example of one slice.

    def for_scans(self) -> "Augmentation":
        """For anything but colour images. There, a part's side and place may tell its class."""
        return dataclasses.replace(self, mirror=False, pastes=0)


@dataclasses.dataclass(frozen=True)
class Phase:
    """A run of steps on one kind of example, with a warm-up and a cosine decay of its own.

    An example is up to `depth` slices of up to `side` pixels each way, around labels. None is all.
    A `trial` leaves some labelled slices out, and ends by scoring the network on them. It has no
    decay, since the next phase goes on from it.
    """

    name: str
    steps: int
    batch_size: int
    learning_rate: float
    augmentation: Augmentation
    depth: int | None = None
    side: int | None = None
    trial: bool = False

    def extent(self, shape: Sequence[int]) -> tuple[int, ...]:
        """The part of an input of `shape` that one example takes."""
        limits = (self.depth, self.side, self.side)
        return tuple(min(size, limit or size) for size, limit in zip(shape, limits, strict=True))

    def learning_rate_at(self, step: int) -> float:
        warm_up = min(1.0, (step + 1) / min(10, self.steps))
        if self.trial:
            return self.learning_rate * warm_up
        return self.learning_rate * warm_up * (1 + math.cos(math.pi * step / self.steps)) / 2


@dataclasses.dataclass(frozen=True)
class Recipe:
    """
    Attributes:
        first_scale: The norm of each row of K before training.
        muon: Whether the kernels take Muon's steps rather than Adam's.
        follows_motion, views: As in `SavedPipeline`.
        areas: The working sizes that `--size=auto` picks from by the data alone, in pixels.
            Without any, it weighs the device's speed too.
        flow_area: As in `Grid`, if it is less than usual.
        fine: How the fine stage's network is trained, if there is one.
        voxels: For a recipe that takes a set of volumes in 3D, the most in an example on a CPU.
        splits_batches: Whether a CPU takes the examples of a batch side by side, which suits small
            ones. It rounds otherwise, so a recipe that has been released must keep its choice.
    """

    levels: tuple[int, ...]
    width: int
    rank: int
    learns_channel_maps: bool
    phases: tuple[Phase, ...]
    transform: str = "haar"
    kernel_size: int | tuple[int, ...] = 3
    first_scale: float = 1.0
    muon: bool = False
    follows_motion: bool = False
    views: int = 8
    areas: tuple[int, ...] = ()
    flow_area: int | None = None
    fine: "Recipe | None" = None
    voxels: int = 0
    splits_batches: bool = True

    @property
    def starts_flat(self) -> bool:
        """Whether training starts on single slices, which leaves their axis uncoarsened."""
        return self.phases[0].depth == 1

    @property
    def mirrors(self) -> bool:
        return self.phases[0].augmentation.mirror

    @property
    def steps(self) -> int:
        return sum(phase.steps for phase in self.phases)

    def phases_for(self, steps: int | None) -> tuple[Phase, ...]:
        """The phases, stretched to `steps` in all. Each keeps a step if there are enough."""
        usual = self.steps
        steps = steps or usual
        first, *rest = self.phases[-steps:]
        rest = [dataclasses.replace(s, steps=max(1, s.steps * steps // usual)) for s in rest]
        return dataclasses.replace(first, steps=steps - sum(s.steps for s in rest)), *rest

    def architecture(
        self,
        classes: int,
        channels: int,
        ranks: tuple[int, int],
        spacing: Sequence[float] = (1, 1, 1),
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
            kernel_size=self.kernel_size,
            axes=axes_by_spacing(spacing, candidates, max(self.levels)),
            transform=self.transform,
            block=block,
        )


_VARIED = Augmentation(0.1, 25.0, 1.35, intensity=0.05, mirror=True, shear=0.15, pastes=2)

_NEAR_EDGES = Augmentation(degrees=30.0, zoom=1.3, intensity=0.05, mirror=True)

_MILD = Augmentation(0.05, 15.0, 1.15, intensity=0.05, mirror=True)

_TURNED = Augmentation(0.06, 15.0, 1.15, intensity=0.1)

RECIPES = {
    # For the time that they take, a thin state and a high rank learn most.
    "slices": Recipe(
        levels=(1, 2, 2, 3, 3, 2, 1, 0),
        width=8,
        rank=32,
        learns_channel_maps=True,
        phases=(
            Phase("some labelled slices", 500, 1, 1.2e-2, _VARIED, depth=1, side=96, trial=True),
            Phase("labelled slices", 1200, 2, 1.2e-2, _VARIED, depth=1, side=96),
        ),
        kernel_size=(1, 3, 3),
        first_scale=0.6,
        muon=True,
        follows_motion=True,
        views=4,
        areas=(128 * 224, 192 * 336, 256 * 448),
        fine=Recipe(
            levels=(1, 1, 2, 2, 2, 1, 0),
            width=6,
            rank=24,
            learns_channel_maps=True,
            phases=(Phase("edges at full size", 1200, 2, 1.2e-2, _NEAR_EDGES, depth=1, side=64),),
            kernel_size=(1, 3, 3),
            first_scale=0.6,
            muon=True,
        ),
    ),
    "quick": Recipe(
        levels=(1, 2, 3, 3, 2, 1, 0),
        width=6,
        rank=24,
        learns_channel_maps=True,
        phases=(Phase("labelled slices", 400, 2, 1.6e-2, _VARIED, depth=1, side=80),),
        kernel_size=(1, 3, 3),
        first_scale=0.6,
        muon=True,
        follows_motion=True,
        views=2,
        areas=(128 * 224,),
        flow_area=128 * 224,
    ),
    "volumes": Recipe(
        levels=(1, 1, 2, 2, 2, 1, 1, 0),
        width=4,
        rank=24,
        learns_channel_maps=True,
        phases=(Phase("volumes", 1600, 2, 1.2e-2, _TURNED),),
        first_scale=0.6,
        muon=True,
        views=4,
        voxels=48**3,
    ),
    # A step on one slice costs a hundredth of one on a clip, and teaches nearly as much.
    "default": Recipe(
        levels=u_shape(1, 2, 2, 2, 1),
        width=16,
        rank=16,
        learns_channel_maps=True,
        phases=(Phase("labelled slices", 1500, 2, 1.2e-2, _VARIED, depth=1, side=128),),
        kernel_size=(1, 3, 3),
        first_scale=0.6,
        muon=True,
        follows_motion=True,
        splits_batches=False,
    ),
    "paper": Recipe(
        levels=PAPER_LEVELS,
        width=PAPER_WIDTH,
        rank=8,
        learns_channel_maps=False,
        phases=(Phase("whole clip", 160, 1, 5e-3, Augmentation()),),
        splits_batches=False,
    ),
    # The paper's network, in 3D from the first step. Short crops teach it most of what it learns.
    "whole_clip": Recipe(
        levels=PAPER_LEVELS,
        width=PAPER_WIDTH,
        rank=8,
        learns_channel_maps=True,
        phases=(
            Phase("crops of 8 slices", 600, 1, 6e-3, _MILD, depth=8, side=96),
            Phase("crops of 24 slices", 30, 1, 6e-4, _MILD, depth=24, side=128),
            Phase("whole clip", 2, 1, 5e-5, Augmentation(mirror=True)),
        ),
        first_scale=0.3,
        muon=True,
        views=4,
        splits_batches=False,
    ),
}
AUTOMATIC, AUTOMATIC_3D = "slices", "volumes"  # What --recipe=auto picks from.
