"""The layout for a recipe that takes each input as it is stored, as slices of the labelled axis."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from blr_keras.data import Source, require_temporary_space
from blr_keras.errors import InputError
from blr_keras.pipeline import prepared_input
from blr_keras.pipeline.grid import Grid
from blr_keras.pipeline.regrid import Regridding
from blr_keras.training.case import Case
from blr_keras.training.planning import round_trip, sizing
from blr_keras.training.planning.layout import Design, Layout
from blr_keras.training.planning.recipes import get_recipe
from blr_keras.training.request import Request

_VALIDATION_FRACTION = 0.15


def lay_out(
    cases: Sequence[Case],
    request: Request,
    device: sizing.Device,
    design: Design,
    start: Grid | None,
) -> Layout:
    """Chooses the working size and the patch size.

    Args:
        cases, request, device: As for `make_plan`.
        design: Gives the network for a voxel size.
        start: The grid of a model that training continues from, whose size is then the default.
    """
    first, axis, asked = cases[0].source, cases[0].labels.axis, request
    for case in cases:
        if case.labels.axis != axis:
            raise InputError(
                f"{first.path} and {case.source.path} are labelled on different axes. Choose "
                "with --label_axis."
            )
    if start and start.axis != axis:
        raise InputError(
            f"--init_from was trained on slices of axis {start.axis}, but these labels "
            f"are on axis {axis}. Pass --label_axis={start.axis}."
        )
    if start and start.size and request.size == "auto":
        request = dataclasses.replace(request, size=start.size)
    shapes = [Grid(axis).shape(case.source.shape) for case in cases]
    read_images = functools.cache(lambda: _read_labelled_slices(cases[0]))
    survey = sizing.Survey(
        depth=max(shape[0] for shape in shapes),
        native=max((shape[1:] for shape in shapes), key=math.prod),
        architecture=lambda size: design(_find_spacing(first, axis, size)),
        round_trip_iou=lambda size: min(round_trip.measure_iou(c.labels, size) for c in cases),
        kept_variance=lambda size: round_trip.measure_variance(read_images(), size),
        channels=first.shape[-1],
    )
    request = sizing.choose_sizes(request, survey, device)
    grid = sizing.make_grid(request.size, axis)
    grid = dataclasses.replace(grid, flow_area=get_recipe(request).flow_area or grid.flow_area)
    classes = len(cases[0].labels.label_map.ids)
    propagates = get_recipe(request).propagates
    require_temporary_space(
        sum(grid.temporary_bytes(case.source.shape, classes, propagates) for case in cases),
        f"Training on {first.path} at the working size",
        "lower --size, or take fewer frames with --max_frames",
    )
    return Layout(
        request,
        grid,
        survey.architecture(grid.shape(first.shape)[1:]),
        patch_limit=tuple(np.max([grid.shape(c.source.shape) for c in cases], axis=0).tolist()),
        validation_fraction=_VALIDATION_FRACTION,
        notes=sizing.describe_sizes(asked, request, survey),
    )


def _find_spacing(source: Source, axis: int, size: Sequence[int]) -> list[float]:
    """Returns the size of a voxel once the slices of `axis` have been resized to `size`."""
    if not source.geometry.spacing:
        return [1.0] * 3
    shape, spacing = map(Grid(axis).slices_first, (source.shape, source.geometry.spacing))
    return [spacing[0], *(spacing[i] * shape[i] / size[i - 1] for i in (1, 2))]


def _read_labelled_slices(case: Case) -> list[np.ndarray]:
    chosen = round_trip.pick_slices(case.labels)
    if not case.labels.axis:
        return [next(case.source.frames(index)) for index in chosen]
    regridding = Regridding.for_source(case.source, Grid(case.labels.axis))
    slices = itertools.islice(prepared_input.read_slices(case.source, regridding), chosen[-1] + 1)
    return [np.array(image) for index, image in enumerate(slices) if index in chosen]
