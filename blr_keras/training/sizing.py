"""Choosing the working size, and how many slices a step takes, to suit the device."""

import dataclasses
import math
from collections.abc import Callable, Sequence

from blr_keras.errors import InputError
from blr_keras.models.architecture import Architecture
from blr_keras.models.plan import Plan
from blr_keras.training.recipe import VIEWS
from blr_keras.training.settings import Settings

SMALLEST_AREA = 64 * 112  # Smaller slices save little time, and lose thin objects.
_AREAS = [SMALLEST_AREA * factor for factor in (16, 9, 4, 2.25, 1)]
_SECONDS = 300
_LONG_CLIP = 128
_SHARE_OF_PEAK_RATE = 0.5

Shape = Sequence[int]  # Slices, height, width.


@dataclasses.dataclass(frozen=True)
class Device:
    memory: int
    operations_per_second: float


def choose(
    settings: Settings,
    shapes: Sequence[Shape],
    design: Callable[[Shape], Architecture],
    device: Device,
) -> Settings:
    """Settles `size` and `window` for inputs of `shapes`; `design` gives a size's network."""
    depth = max(shape[0] for shape in shapes)
    native = max((shape[1:] for shape in shapes), key=math.prod)
    sizes = [settings.size]
    if settings.size == "auto":
        sizes = [scaled(native, area) for area in _AREAS]
    batch = settings.stages()[-1].batch_size
    for size in sizes:
        plane = native if isinstance(size, str) else size
        plan = Plan(design(plane), (min(depth, settings.window or depth), *plane))
        fitting = plan.largest_depth(device.memory / batch)
        quick = operations(settings, plan, depth) <= _budget(device)
        if quick and fitting >= plan.shape[0]:
            break
    if not fitting or (settings.window and fitting < plan.shape[0]):
        needed = Plan(plan.architecture, (plan.shape[0] if fitting else 1, *plane)).step_peak_bytes
        raise InputError(
            f"A step on slices of {plane[0]}x{plane[1]} needs {batch * needed / 1e9:.1f} GB, but "
            f"there is room for {device.memory / 1e9:.1f} GB. Lower --size or --window."
        )
    window = min(plan.shape[0], fitting)
    if settings.size == "auto" and not quick and not settings.window:
        window = min(window, _LONG_CLIP)
    return dataclasses.replace(settings, size=size, window=window)


def scaled(native: Shape, area: float) -> str | tuple[int, ...]:
    """About `area` pixels in the slice's proportions, in multiples of 8; never an enlargement."""
    scale = math.sqrt(area / math.prod(native))
    if scale > 0.9:
        return "native"
    return tuple(min(size, max(8, 8 * round(size * scale / 8))) for size in native)


def working_size(size: str | Sequence[int], slice_axis: int) -> tuple[int | None, ...]:
    """A settled `size` by the input's own axes, as `Usage` takes it."""
    return () if isinstance(size, str) else (*size[:slice_axis], None, *size[slice_axis:])


def operations(settings: Settings, plan: Plan, depth: int) -> float:
    """The arithmetic of a run of the usual length, so that a short trial picks the same size."""
    flat, whole = (Plan(plan.architecture, (count, *plan.shape[1:])) for count in (1, depth))
    training = sum(
        stage.steps * stage.batch_size * (plan if stage.whole else flat).step_operations
        for stage in dataclasses.replace(settings, steps=None).stages()
    )
    return training + VIEWS * whole.step_operations / 4


def _budget(device: Device) -> float:
    return _SECONDS * _SHARE_OF_PEAK_RATE * device.operations_per_second
