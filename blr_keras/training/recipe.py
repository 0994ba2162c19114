"""The named ways to train, as plain data. Planning fits a recipe to the inputs."""

import dataclasses
import enum
import math
from collections.abc import Mapping, Sequence

from blr_keras.models.architecture import (
    PAPER_LEVELS,
    PAPER_WIDTH,
    Architecture,
    axes_by_spacing,
)
from blr_keras.pipeline.stages import Config, include_propagation

_SCANS_VARY_MORE = 4


class Near(enum.StrEnum):
    """Where a network's patches are sampled."""

    LABELLED_SLICES = enum.auto()  # At the working size. A batch comes from one case.
    CLASSES = enum.auto()  # Anywhere in a set of volumes, at each class as often.
    BOUNDARIES = enum.auto()  # Of whole masks, at full size, with a rough guess to correct.


class PseudoLabels(enum.StrEnum):
    """What a phase learns on unlabelled voxels, from the network as it is at the phase's start."""

    DISTILLED = enum.auto()  # Its very probabilities, so that it keeps what it knows.
    IMPROVED = enum.auto()  # Its confident results after tracking, with any teacher's mixed in.


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """The largest random change of each kind.

    Attributes:
        shift: As a fraction of the patch size.
        degrees: The rotation, either way.
        zoom: The factor of scale, either way.
        shear: Of a slice, as a fraction of its size.
        intensity: The gain and offset of all channels together, in standard deviations.
        channel_intensity: The gain and offset of each channel by itself.
        noise: The standard deviation of the white noise that half of the patches get.
        mirror: Whether half of the patches are mirrored left to right.
        pastes: How many further copies of the objects are laid over a patch.
        in_3d: Whether patches rotate and zoom about every axis, and not only within the slices.
    """

    shift: float = 0.0
    degrees: float = 0.0
    zoom: float = 1.0
    shear: float = 0.0
    intensity: float = 0.0
    channel_intensity: float = 0.0
    noise: float = 0.0
    mirror: bool = False
    pastes: int = 0
    in_3d: bool = False

    def for_scans(self) -> "Augmentation":
        """Returns the limits for scans, in which a part's side and place may tell its class.

        A scan's contrast and noise also vary more from one to the next than a clip's frames do.
        """
        wider = _SCANS_VARY_MORE * self.intensity
        return dataclasses.replace(self, mirror=False, pastes=0, intensity=wider, noise=wider)


@dataclasses.dataclass(frozen=True)
class Phase:
    """A run of steps on one kind of patch, with a warm-up and a cosine decay of its own.

    Attributes:
        name: What the progress line calls it.
        patch_size: The most slices, rows and columns of a patch. None takes the whole axis.
        validates: Whether some labelled slices are kept out of this phase, to score the network
            on at its end. The learning rate then does not decay, as the next phase continues.
        pseudo_labels: The kind of pseudo-labels that the phase also trains on, if any.
        corrects: Whether it learns corrective strokes, and then gives the other objects their size
            back. Phases before it go without the slices that have only strokes of background.
    """

    name: str
    steps: int
    batch_size: int
    learning_rate: float
    augmentation: Augmentation
    patch_size: tuple[int | None, ...] = (None, None, None)
    validates: bool = False
    pseudo_labels: PseudoLabels | None = None
    corrects: bool = False

    def patch_size_within(self, shape: Sequence[int]) -> tuple[int, ...]:
        """Returns the part of an input of `shape` that one patch takes."""
        pairs = zip(shape, self.patch_size, strict=True)
        return tuple(min(size, limit or size) for size, limit in pairs)

    @property
    def step_voxels(self) -> int:
        """The voxels of a batch, once its patch size is planned. Step time is in proportion."""
        return self.batch_size * math.prod(filter(None, self.patch_size))

    def learning_rate_at(self, step: int) -> float:
        """Returns the learning rate of a step, counted from the start of this phase."""
        warm_up = min(1.0, (step + 1) / min(10, self.steps))
        if self.validates:
            return self.learning_rate * warm_up
        return self.learning_rate * warm_up * (1 + math.cos(math.pi * step / self.steps)) / 2


@dataclasses.dataclass(frozen=True)
class Optimization:
    """How a network's weights start and move.

    Attributes:
        initial_scale: The norm of each row of K before training.
        muon: Whether the kernels take Muon's steps rather than Adam's.
        trains_channel_maps: Whether the maps into and out of the state are trained.
    """

    initial_scale: float = 0.6
    muon: bool = True
    trains_channel_maps: bool = True


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A network, its training, and the stages of its predictions.

    Attributes:
        levels, width, rank, transform, kernel_size: As for `Segmenter`.
        near: Where patches are sampled. `Near.CLASSES` puts all inputs on a grid in physical space.
        stages: The stages of a prediction after the coarse network, in order.
        augmentations: Number of shifted copies of an input whose results a prediction averages.
        areas: The working sizes that `--size=auto` picks from by the data alone, in pixels, each
            with the round-trip IoU that the labels must keep at it.
            Without any, it weighs the device's speed too.
        flow_area: Upper limit of a slice's pixels in the optical flow, if less than usual.
        boundaries: The recipe of the network that refines boundaries, if there is one.
    """

    levels: tuple[int, ...]
    width: int
    rank: int
    phases: tuple[Phase, ...]
    transform: str = "haar"
    kernel_size: int | tuple[int, ...] = 3
    optimization: Optimization = dataclasses.field(default_factory=Optimization)
    near: Near = Near.LABELLED_SLICES
    stages: tuple[Config, ...] = ()
    augmentations: int = 8
    areas: Mapping[int, float] = dataclasses.field(default_factory=dict)
    flow_area: int | None = None
    boundaries: "Recipe | None" = None

    @property
    def steps(self) -> int:
        """Number of steps in all phases."""
        return sum(phase.steps for phase in self.phases)

    @property
    def propagates(self) -> bool:
        """Whether predictions propagate their results from slice to slice."""
        return include_propagation(self.stages)

    @property
    def takes_any_geometry(self) -> bool:
        """Whether inputs are reoriented and resampled alike, so that labels may be on any axis."""
        return self.near is Near.CLASSES

    def stretch_phases(self, steps: int | None) -> tuple[Phase, ...]:
        """Returns the phases with `steps` in all. With fewer steps than phases, the first go.

        A validating phase shrinks only to a quarter of all steps. Scored sooner, the network would
        tell little of how good it will be.
        """
        usual = self.steps
        steps = shared = steps or usual
        first, *rest = self.phases[-steps:]
        if first.validates and (kept := min(first.steps, steps // 4)) * usual > first.steps * steps:
            shared, usual = steps - kept, usual - first.steps
        rest = [dataclasses.replace(s, steps=max(1, s.steps * shared // usual)) for s in rest]
        return dataclasses.replace(first, steps=steps - sum(s.steps for s in rest)), *rest

    def architecture(
        self,
        classes: int,
        channels: int,
        ranks: tuple[int, int],
        spacing: Sequence[float] = (1, 1, 1),
        block: str = "blr",
    ) -> Architecture:
        """Returns the network for data of this kind.

        Args:
            classes: Number of classes, with the background.
            channels: Number of input channels.
            ranks: The first block rank, and the largest that training may reach.
            spacing: The size of the grid's voxels, starting with the axis of the slices.
            block: The kind of layer of each step.
        """
        starts_on_single_slices = self.phases[0].patch_size[0] == 1
        coarsened = (1, 2) if starts_on_single_slices else (0, 1, 2)
        return Architecture(
            num_classes=classes,
            rank=ranks[0],
            max_rank=ranks[1],
            levels=self.levels,
            width=max(self.width, classes, min(channels, 16)),
            kernel_size=self.kernel_size,
            axes=axes_by_spacing(spacing, coarsened, max(self.levels)),
            transform=self.transform,
            block=block,
        )


_PHOTOGRAPH = Augmentation(intensity=0.05, channel_intensity=0.025, mirror=True)
_VARIED = dataclasses.replace(_PHOTOGRAPH, shift=0.1, degrees=25, zoom=1.35, shear=0.15, pastes=2)
_MILD = dataclasses.replace(_PHOTOGRAPH, shift=0.05, degrees=15, zoom=1.15)
_AT_BOUNDARIES = dataclasses.replace(_PHOTOGRAPH, degrees=30, zoom=1.3)
_IN_3D = Augmentation(shift=0.06, degrees=15, zoom=1.15, channel_intensity=0.1, in_3d=True)

_OBJECTS = "learning the objects"
_MIX = Config("mix", {"competing": True})
_AT_FULL_SIZE = Config("upsample"), Config("refine"), _MIX

# Planning takes a recipe's last phase to have its largest patches. If its first has single slices,
# the network never coarsens their axis.
RECIPES = {
    # For the time that they take, a thin state and a high rank learn most.
    "slices": Recipe(
        levels=(1, 2, 2, 3, 3, 2, 1, 0),
        width=8,
        rank=32,
        phases=(
            Phase(_OBJECTS, 150, 2, 1.4e-2, _VARIED, (1, 96, 96), validates=True),
            Phase(_OBJECTS, 950, 2, 1.4e-2, _VARIED, (1, 96, 96)),
        ),
        kernel_size=(1, 3, 3),
        stages=(Config("propagate"), *_AT_FULL_SIZE),
        augmentations=4,
        areas={128 * 224: 0.9, 192 * 336: 0.9, 256 * 448: 0},
        boundaries=Recipe(
            levels=(1, 1, 2, 2, 2, 1, 0),
            width=6,
            rank=24,
            phases=(Phase("learning the edges", 2000, 2, 1.2e-2, _AT_BOUNDARIES, (1, 48, 48)),),
            kernel_size=(1, 3, 3),
            near=Near.BOUNDARIES,
        ),
    ),
    "quick": Recipe(
        levels=(1, 2, 3, 3, 2, 1, 0),
        width=6,
        rank=24,
        phases=(Phase(_OBJECTS, 400, 2, 1.6e-2, _VARIED, (1, 80, 80)),),
        kernel_size=(1, 3, 3),
        stages=(Config("propagate"), *_AT_FULL_SIZE),
        augmentations=2,
        areas={128 * 224: 0},
        flow_area=128 * 224,
    ),
    "volumes": Recipe(
        levels=(1, 1, 2, 2, 2, 1, 1, 0),
        width=4,
        rank=24,
        phases=(Phase(_OBJECTS, 1600, 2, 1.2e-2, _IN_3D),),
        near=Near.CLASSES,
        stages=(_MIX,),
        augmentations=4,
    ),
    "paper": Recipe(
        levels=PAPER_LEVELS,
        width=PAPER_WIDTH,
        rank=8,
        phases=(Phase("learning from the whole clip", 160, 1, 5e-3, Augmentation()),),
        optimization=Optimization(1.0, muon=False, trains_channel_maps=False),
        stages=_AT_FULL_SIZE,
    ),
    # The paper's network, in 3D from the first step. Short patches teach it most of what it learns.
    "whole_clip": Recipe(
        levels=PAPER_LEVELS,
        width=PAPER_WIDTH,
        rank=8,
        phases=(
            Phase("learning from 8 slices at a time", 600, 1, 6e-3, _MILD, (8, 96, 96)),
            Phase("learning from 24 slices at a time", 30, 1, 6e-4, _MILD, (24, 128, 128)),
            Phase("learning from the whole clip", 2, 1, 5e-5, Augmentation(mirror=True)),
        ),
        optimization=Optimization(0.3),
        stages=_AT_FULL_SIZE,
        augmentations=4,
    ),
}
_VALIDATING, _LEARNING = RECIPES["slices"].phases
RECIPES["student"] = dataclasses.replace(
    RECIPES["slices"],
    stages=(Config("propagate", {"adapts_votes": True}), Config("track"), *_AT_FULL_SIZE),
    areas={**RECIPES["slices"].areas, 128 * 224: 0.973},
    phases=(
        _VALIDATING,
        dataclasses.replace(_LEARNING, steps=600),
        dataclasses.replace(
            _LEARNING,
            name="learning from the unlabelled slices",
            steps=350,
            learning_rate=6e-3,
            pseudo_labels=PseudoLabels.IMPROVED,
        ),
    ),
)
# What --recipe=auto picks: as a rule, for a set of scans, and for one input under --shard.
AUTOMATIC, AUTOMATIC_3D, AUTOMATIC_FOR_SHARDS = "student", "volumes", "whole_clip"
