"""The picture that sums up a run."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from blr_keras.data.labels.coding import Coding
from blr_keras.errors import optional_import
from blr_keras.evaluation.overlay import display_range, tint, to_rgb
from blr_keras.files import PathLike, atomic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLUE, _ORANGE, _GREY = "#1f6fb4", "#d95f02", "#666666"


@dataclasses.dataclass(frozen=True, eq=False)
class Report:
    """What the picture shows.

    Attributes:
        volume: (D, h, w, C) values of any scale, at the working size.
        masks: (D, h, w) predicted class indices.
        axis: The labelled axis, to which all slice numbers refer.
        losses: The loss at each step.
        ranks: The block rank at each step.
        uncertainty: One value a slice; shown when there is no `j_by_slice`.
        aspect: The size of a voxel of `volume` along each axis. None fits each view to its panel.
        phase_starts: The steps at which a new phase of training began.
    """

    title: str
    volume: np.ndarray
    masks: np.ndarray
    coding: Coding
    axis: int
    labelled: Sequence[int]
    losses: Sequence[float]
    ranks: Sequence[float]
    uncertainty: Sequence[float] | np.ndarray
    j_by_slice: Mapping[int, float] | None = None
    suggested: Sequence[int] = ()
    aspect: Sequence[float] | None = None
    phase_starts: Sequence[int] = ()


def write_report(path: PathLike, report: Report) -> None:
    """Draws three orthogonal slices, the quality of each slice and the loss, as a PNG."""
    figures = optional_import("matplotlib.figure", "Drawing the report", "matplotlib")
    figure = figures.Figure(figsize=(13, 7.5), dpi=110, layout="constrained")
    figure.suptitle(report.title, parse_math=False, usetex=False, fontsize=14)
    top, bottom = figure.subfigures(2, 1, height_ratios=(1.15, 1))
    _draw_views(top.subplots(1, 3), report)
    by_slice, loss = bottom.subplots(1, 2)
    _draw_by_slice(by_slice, report)
    _draw_loss(loss, report)
    with atomic(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A title in another script.
        figure.savefig(draft, format="png")


def _centre(report: Report) -> list[int]:
    """Returns a voxel inside the object, on an unlabelled slice: labelled ones would flatter."""
    inside = np.moveaxis(report.masks > 0, report.axis, 0)
    areas = inside.sum(axis=(1, 2))
    if not areas.any():
        return [size // 2 for size in report.masks.shape]
    candidates = np.flatnonzero(areas >= np.median(areas[areas > 0]))
    unseen = np.setdiff1d(candidates, report.labelled)
    candidates = unseen if unseen.size else candidates
    index = candidates[len(candidates) // 2]
    points = np.argwhere(inside[index])
    centre = points[np.square(points - points.mean(axis=0)).sum(axis=1).argmin()].tolist()
    centre.insert(report.axis, int(index))
    return centre


def _draw_views(panels: Sequence["Axes"], report: Report) -> None:
    centre, tints = _centre(report), report.coding.tints
    pictures = [report.volume.take(centre[axis], axis) for axis in range(3)]
    low, high = display_range(np.concatenate([picture.ravel() for picture in pictures]))
    order = sorted(range(3), key=lambda axis: axis != report.axis)
    for panel, axis in zip(panels, order, strict=True):
        rows, columns = (other for other in range(3) if other != axis)
        classes = report.masks.take(centre[axis], axis)
        rgb = tint(to_rgb(pictures[axis], low, high), classes, tints)
        if (axis, report.axis) == (2, 0):  # Keeps the frames' rows upright beside the first view.
            rgb, classes, rows, columns = rgb.swapaxes(0, 1), classes.T, columns, rows
        aspect: Any = 1.0 if axis == report.axis else "auto"
        if report.aspect is not None:
            aspect = report.aspect[rows] / report.aspect[columns]
        panel.imshow(rgb, aspect=aspect, interpolation="nearest")
        for index in np.unique(classes[classes > 0]) if min(classes.shape) > 1 else ():
            panel.contour(classes == index, [0.5], colors=[tints[index] / 255], linewidths=0.8)
        line: dict[str, Any] = {"color": "white", "linewidth": 0.6, "linestyle": ":"}
        panel.axhline(centre[rows], **line)
        panel.axvline(centre[columns], **line)
        panel.locator_params(integer=True)
        panel.set(xlabel=f"axis {columns}", ylabel=f"axis {rows}")
        panel.set_title(f"Prediction at {centre[axis]} on axis {axis}")


def _draw_by_slice(panel: "Axes", report: Report) -> None:
    if report.j_by_slice:
        values = dict(sorted(report.j_by_slice.items()))
        panel.set(title="IoU by slice", ylabel="IoU (J), mean over objects")
    else:
        values = dict(enumerate(report.uncertainty))
        panel.set(title="Uncertainty by slice", ylabel="uncertainty")
    panel.plot(list(values), list(values.values()), ".-", color=_BLUE, markersize=3)
    span: dict[str, Any] = {"ymin": 0, "ymax": 1, "transform": panel.get_xaxis_transform()}
    if len(report.labelled):
        panel.vlines(report.labelled, colors=_GREY, linewidth=1, label="labelled", **span)
    if len(report.suggested):
        panel.vlines(report.suggested, colors=_ORANGE, linestyles="--", label="label next", **span)
    if len(report.labelled) or len(report.suggested):
        panel.legend(loc="lower right")
    panel.set_ylim(0, 1.02 if report.j_by_slice else None)
    panel.set_xlabel(f"slice on axis {report.axis}")
    panel.locator_params(axis="x", integer=True)
    panel.grid(axis="y", alpha=0.3)


def _draw_loss(panel: "Axes", report: Report) -> None:
    losses = np.asarray(report.losses, float)
    panel.plot(np.arange(1, len(losses) + 1), losses, color=_BLUE, linewidth=1)
    panel.set(title="Training loss", xlabel="step")
    panel.set_ylabel("loss", color=_BLUE)
    if len(losses) and losses.min() > 0 and losses.max() > 10 * losses.min():
        panel.set_yscale("log")
    for step in filter(None, report.phase_starts):
        panel.axvline(step, color=_GREY, linewidth=0.8, linestyle=":")
    panel.locator_params(axis="x", integer=True)
    panel.grid(axis="y", alpha=0.3)
    ranks = panel.twinx()
    ranks.step(np.arange(1, len(report.ranks) + 1), report.ranks, color=_ORANGE, where="post")
    ranks.set_ylim(0, 1.15 * max(report.ranks, default=1))
    ranks.set_ylabel("block rank", color=_ORANGE)
    ranks.locator_params(axis="y", integer=True)
