"""Slices with their classes on top, as the report and the preview draw them."""

import dataclasses
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from blr_keras.data.formats.source import Source
from blr_keras.data.labels.label_map import UNLABELLED, LabelMap
from blr_keras.data.labels.slices import Labels
from blr_keras.errors import optional_import
from blr_keras.evaluation.overlay import display_range, tint, to_rgb
from blr_keras.files import PathLike, atomic

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# An axis, and an index along it.
Plane = tuple[int, int]

AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_BACKGROUND_STROKE = (0, 200, 255)
_MAX_LEGEND = 24


@dataclasses.dataclass(frozen=True, eq=False)
class View:
    """A slice of `source`: its (h, w, C) values and its (h, w) classes, -1 where unlabelled."""

    title: str
    source: Source
    axis: int
    picture: np.ndarray
    classes: np.ndarray


def take_planes(
    slices: Iterable[np.ndarray], axis: int, wanted: Collection[Plane]
) -> dict[Plane, np.ndarray]:
    """Cuts planes of any axes out of a volume that comes as slices of `axis`, in one pass."""
    found: dict[Plane, np.ndarray] = {}
    lines: dict[Plane, list[np.ndarray]] = {plane: [] for plane in wanted if plane[0] != axis}
    for index, part in enumerate(slices):
        if (axis, index) in wanted:
            found[axis, index] = part.copy()
        for (other, position), gathered in lines.items():
            gathered.append(part.take(position, other - (other > axis)))
        if len(found) == len(set(wanted)):
            break
    return found | {
        plane: np.stack(each, axis - (axis > plane[0])) for plane, each in lines.items()
    }


def take_labels(
    labels: Labels, shape: Sequence[int], wanted: Collection[Plane]
) -> dict[Plane, np.ndarray]:
    """Returns the classes or the objects' ids on planes of any axes, with -1 where unlabelled."""
    blank = np.full(np.delete(shape[:3], labels.axis), UNLABELLED, np.int32)

    def read(index: int) -> np.ndarray:
        classes = labels.slices.get(index, blank)
        return np.where(classes > 0, labels.objects.get(index, classes), classes)

    if all(axis == labels.axis for axis, _ in wanted):
        return {plane: read(plane[1]) for plane in wanted}
    return take_planes(map(read, range(shape[labels.axis])), labels.axis, wanted)


def slice_name(source: Source, axis: int, index: int) -> str:
    """Returns what the user would call a slice, such as "z = 4" or "frame 4 (dawn)"."""
    if not (source.is_sequence and axis == 0):
        return f"{source.geometry.axes[axis]} {index}"
    name = source.frame_names[index]
    called = f"{'slice' if source.geometry.spacing else 'frame'} {index}"
    return called if name.isdecimal() and int(name) == index else f"{called} ({name})"


def new_figure(width: float, height: float) -> "Figure":
    """Returns a figure of a size in inches, which needs no display."""
    figures = optional_import("matplotlib.figure", "Drawing a picture", "matplotlib")
    return figures.Figure(figsize=(width, height), dpi=120, layout="constrained")


def save(figure: "Figure", path: PathLike) -> None:
    """Writes a figure as a PNG."""
    with atomic(path) as partial, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in another script.
        figure.savefig(partial, format="png", pil_kwargs={"compress_level": 3})


def printable(text: str) -> str:
    """Returns a name without control characters, or bytes that were no text."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def draw(panel: "Axes", view: View, label_map: LabelMap) -> tuple[int, int]:
    """Draws a view, and returns the volume's axes that run down it and across it."""
    source, picture, tints = view.source, view.picture, label_map.tints
    classes = label_map.to_tint_indices(view.classes)
    rows, columns = (axis for axis in range(3) if axis != view.axis)
    is_photo = source.dtype == np.uint8 and source.shape[3] == 3
    rgb = tint(to_rgb(picture, *((0, 255) if is_photo else display_range(picture))), classes, tints)
    if classes.min() < 0:  # Among scribbles, the background's strokes must show too.
        rgb[classes == 0] = 0.3 * rgb[classes == 0] + 0.7 * np.array(_BACKGROUND_STROKE)
    names, spacing = source.geometry.axes, source.geometry.spacing
    # Viewers have x across, and seismic time down.
    if (source.geometry.is_x_first and names[rows] != "t") or names[columns] == "sample":
        rgb, classes, rows, columns = rgb.swapaxes(0, 1), classes.T, columns, rows
    aspect: Any = "auto" if max(classes.shape) > 8 * min(classes.shape) else 1.0
    if spacing:
        aspect = spacing[rows] / spacing[columns]
    panel.imshow(rgb, aspect=aspect)
    for index in np.unique(classes[classes > 0])[:_MAX_LEGEND] if min(classes.shape) > 1 else ():
        panel.contour(classes == index, [0.5], colors=[tints[index] / 255], linewidths=0.8)
    panel.set_title(printable(view.title), fontsize=10, **AS_TEXT)
    if source.is_sequence and view.axis == 0:
        panel.set_axis_off()
    else:
        panel.locator_params(integer=True, nbins=5)
        panel.set(xlabel=names[columns], ylabel=names[rows])
    return rows, columns


def add_legend(figure: "Figure", label_map: LabelMap, views: Sequence[View]) -> None:
    """Names the tints below the figure."""
    from matplotlib.patches import Patch

    tints, has_scribbles = label_map.tints, any(view.classes.min() < 0 for view in views)
    tints[0] = _BACKGROUND_STROKE
    shown = range(len(label_map.ids))[
        not has_scribbles : 1 if label_map.is_instances else _MAX_LEGEND
    ]
    if not shown:
        return
    handles = [Patch(color=tints[index] / 255) for index in shown]
    ids = [label_map.ids[index] for index in shown]
    names = [printable(f"{id_} {label_map.names.get(id_, '')}"[:40]) for id_ in ids]
    legend = figure.legend(handles, names, loc="outside lower center", ncols=6, frameon=False)
    for text in legend.get_texts():
        text.set(**AS_TEXT)
