"""Choosing the working size, and how much of the input a step takes, to suit the device."""

import dataclasses
import math
from collections.abc import Callable, Sequence

from absl import logging

from blr_keras.errors import InputError
from blr_keras.models.architecture import Architecture
from blr_keras.models.plan import Plan
from blr_keras.pipeline.grid import Grid
from blr_keras.training.recipe import Phase
from blr_keras.training.settings import Settings

SMALLEST_AREA = 64 * 112  # Smaller slices save little time, and lose thin objects.
_AREAS = [SMALLEST_AREA * factor for factor in (1, 2.25, 4, 9, 16)]
# The labels' survival that is enough, and the least that is worth time beyond the budget.
_FINE_IOU, _LEAST_IOU = 0.97, 0.8
_ENOUGH_IOU, _ENOUGH_DETAIL = 0.9, 0.82  # Where a fine stage will mend the edges.
_SECONDS = 300
_SHARE_OF_PEAK_RATE = 0.5
_LONG_CLIP = 128
_SHORT_WINDOW = 16

Shape = Sequence[int]
Size = str | Sequence[int]  # A slice's size, or "native".


@dataclasses.dataclass(frozen=True)
class Device:
    memory: int
    operations_per_second: float
    kind: str = "cpu"

    @property
    def budget(self) -> float:
        """The arithmetic that an automatic size may ask for."""
        return _SECONDS * _SHARE_OF_PEAK_RATE * self.operations_per_second


@dataclasses.dataclass(frozen=True)
class Problem:
    """What sizing needs to know of the data.

    Attributes:
        depth: The most slices in any input.
        native: The largest slice's own size.
        design: The network for slices of a given size.
        survival: The IoU that the labels keep when shrunk to a given size.
        detail: The share of their variance that the labelled slices keep at a given size.
    """

    depth: int
    native: Shape
    design: Callable[[Shape], Architecture]
    survival: Callable[[Shape], float]
    detail: Callable[[Shape], float]

    def plane(self, size: Size) -> Shape:
        return self.native if isinstance(size, str) else size

    def plan(self, size: Size, device: Device) -> Plan:
        return Plan(self.design(self.plane(size)), (self.depth, *self.plane(size)), device.kind)


def choose(settings: Settings, problem: Problem, device: Device) -> Settings:
    """Settles `size`, `crop` and `window`, keeping any that the user gave."""
    last = settings.phases()[-1]  # Its examples are the largest.
    memory = device.memory / last.batch_size
    size, part, window = settings.size, None, problem.depth
    if size == "auto" and settings.chosen_recipe.areas:
        size = _by_data(settings.chosen_recipe.areas, problem)
    elif size == "auto":
        size, part, window = _by_device(settings, problem, device, memory)
    plane = problem.plane(size)
    depth, *usual = last.extent((problem.depth, *plane))
    crop = tuple(map(min, settings.crop or map(min, part or plane, usual), plane))
    window = min(settings.window or window, depth)

    def plan() -> Plan:
        return problem.plan(size, device).at((window, *crop))

    least = window if settings.window else min(window, _SHORT_WINDOW)
    while plan().largest_depth(memory) < least:
        if settings.crop or math.prod(crop) <= SMALLEST_AREA:
            needed = plan().at((least, *crop)).step_peak_bytes
            raise InputError(
                f"A step on {least}x{crop[0]}x{crop[1]} voxels needs {needed / 1e9:.2f} GB, but "
                f"there is room for {memory / 1e9:.2f} GB. Lower --size, --crop or --window."
            )
        crop = tuple(math.ceil(length * 0.7) for length in crop)
    window = min(window, plan().largest_depth(memory))
    return dataclasses.replace(
        settings, size=size, crop=None if crop == tuple(usual) else crop, window=window
    )


def explain(asked: Settings, settled: Settings, problem: Problem) -> None:
    """Logs what was picked, and how to ask for more."""
    plane = problem.plane(settled.size)
    logging.info("Working on slices of %dx%d (the input's are %dx%d).", *plane, *problem.native)
    if asked.size == "auto" and settled.size != "native" and not settled.chosen_recipe.fine:
        larger = [min(2 * size, native) for size, native in zip(plane, problem.native, strict=True)]
        logging.info("For finer edges in more time, pass --size=%dx%d or --size=native.", *larger)
    depth = settled.phases()[-1].extent((problem.depth, *plane))[0]
    if (settled.crop and not asked.crop) or (settled.window != depth and not asked.window):
        logging.info(
            "To save time or memory, each step takes a crop of up to %dx%dx%d around the labels. "
            "Set its size with %s.",
            settled.window,
            *(settled.crop or plane),
            "--window and --crop" if depth > 1 else "--crop",
        )


def scaled(native: Shape, area: float) -> Size:
    """About `area` pixels in the slice's proportions, in multiples of 8; never an enlargement."""
    scale = math.sqrt(area / math.prod(native))
    if scale > 0.9:
        return "native"
    return tuple(min(size, max(8, 8 * round(size * scale / 8))) for size in native)


def grid(size: Size, axis: int) -> Grid:
    """The grid for a settled `size`."""
    return Grid(axis, None if isinstance(size, str) else tuple(size))


def _by_data(areas: Sequence[int], problem: Problem) -> Size:
    """The smallest size that keeps both the labels' shapes and the image's detail."""
    for area in areas:
        size = scaled(problem.native, area)
        plane = problem.plane(size)
        if problem.survival(plane) >= _ENOUGH_IOU and problem.detail(plane) >= _ENOUGH_DETAIL:
            break
    return size


def _by_device(
    settings: Settings, problem: Problem, device: Device, memory: float
) -> tuple[Size, Shape, int]:
    """The smallest size that keeps the labels, where the network sees most of an object at once.

    Beyond the largest size that trains in time, training takes crops of that size.
    """
    sizes = [scaled(problem.native, area) for area in _AREAS]
    plans = [problem.plan(size, device) for size in sizes]
    whole = [
        index
        for index, plan in enumerate(plans)
        if _training(settings, plan) + _prediction(settings, plan) <= device.budget
        and _example(settings.phases()[-1], plan).step_peak_bytes <= memory
    ]
    affordable, index = max(whole, default=0), 0
    while (
        index + 1 < len(sizes)
        and _prediction(settings, plans[index + 1]) <= device.budget
        and problem.survival(problem.plane(sizes[index]))
        < (_FINE_IOU if index < affordable else _LEAST_IOU)
    ):
        index += 1
    part = problem.plane(sizes[min(index, affordable)])
    return sizes[index], part, problem.depth if whole else _LONG_CLIP


def _training(settings: Settings, plan: Plan) -> float:
    """The arithmetic of a run of the usual length, so that a short trial picks the same size."""
    return sum(
        phase.steps * phase.batch_size * _example(phase, plan).step_operations
        for phase in dataclasses.replace(settings, steps=None).phases()
    )


def _example(phase: Phase, plan: Plan) -> Plan:
    return plan.at(phase.extent(plan.shape))


def _prediction(settings: Settings, plan: Plan) -> float:
    return settings.chosen_recipe.views * plan.step_operations / 4
