"""The table of objects: a row for each, or in a time series for each frame and class or object."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from blr_keras.data.formats.source import Source, stack
from blr_keras.data.geometry import Geometry
from blr_keras.data.labels.label_map import LabelMap
from blr_keras.data.memory import require_memory
from blr_keras.evaluation import spreadsheet
from blr_keras.evaluation.objects.components import Measure, Slab
from blr_keras.evaluation.objects.masks import ObjectMasks
from blr_keras.evaluation.objects.surface import Surface
from blr_keras.files import PathLike

_ROWS_AT_A_TIME = 10_000


@dataclasses.dataclass(frozen=True, eq=False)
class ObjectTable:
    """The measurements of one input. docs/measure.md describes the `columns`.

    Attributes:
        is_instances: Whether the ids are those of single objects, not of classes.
    """

    columns: Mapping[str, np.ndarray]
    is_instances: bool = False

    def __len__(self) -> int:
        return len(self.columns["id"])

    @property
    def is_time_series(self) -> bool:
        """Whether each row is for one frame."""
        return "frame" in self.columns

    def describe(self) -> str:
        """Returns the number of objects in words, or "" for the classes of a time series."""
        if "object" not in self.columns:
            return ""
        count = len(np.unique(self.columns["object"]))
        return f"{count:,} object{'s' * (count != 1)}"

    def with_files(self, names: str | Sequence[str]) -> "ObjectTable":
        """Adds a first column with the name of the file, or with that of each frame's."""
        files = names if isinstance(names, str) else np.array(names)[self.columns["frame"]]
        columns = {"file": np.broadcast_to(files, len(self)), **self.columns}
        return dataclasses.replace(self, columns=columns)


class _Space:
    """The coordinates in which an input's objects are measured.

    Attributes:
        axes: The axes of space: two for a picture or a time series, and otherwise three.
        place: The 4x4 matrix from a voxel's indices to the x, y and z of its centre.
        unit: The unit of those: "px" without a spacing, and "" for a spacing without a unit.
        name: "LPS" if they run to the left, posterior and superior, as in DICOM and ITK, or "".
        voxel_size: The volume of a voxel, or with two `axes` its area.
    """

    def __init__(self, source: Source) -> None:
        geometry = source.geometry
        flat = geometry.time_axis
        flat = next((a for a in range(3) if source.shape[a] == 1), None) if flat is None else flat
        self.axes = [axis for axis in range(3) if axis != flat]
        if geometry.affine is None and not all(geometry.sizes()[axis] for axis in self.axes):
            geometry = Geometry(geometry.axes)
        self.place = geometry.place()
        self.steps = self.place[:3, self.axes]
        is_scaled = any(size not in (None, 1) for size in geometry.sizes())
        self.unit = geometry.unit or ("" if is_scaled else "px")
        is_lps = geometry.affine is not None or (geometry.is_x_first and geometry.origin)
        self.name = "LPS" if is_lps else ""
        self.voxel_size = float(np.sqrt(np.linalg.det(self.steps.T @ self.steps)))


def reslice(
    masks: Iterable[np.ndarray], axis: int, to: int, source: Source
) -> Iterable[np.ndarray]:
    """Turns the masks of `source` from slices of one axis into those of another, in memory."""
    if axis == to:
        return masks
    first = next(iter(masks))
    shape = (source.shape[axis], *first.shape)
    require_memory(shape[0] * first.nbytes, f"Measuring the masks of {source.path}", "Crop it.")
    return np.moveaxis(np.moveaxis(stack(masks, shape, first.dtype), 0, axis), to, 0)


def measure_objects(
    masks: Iterable[np.ndarray],
    axis: int,
    source: Source,
    label_map: LabelMap,
    *,
    name: str = "",
    with_intensity: bool = False,
) -> ObjectTable:
    """Measures each object, or in a time series of classes each class on each frame.

    Args:
        masks: Class indices or object numbers, as slices of `axis`. The first axis is streamed.
        axis: The axis of those slices.
        source: The input, which gives the geometry.
        label_map: The ids and names of the classes.
        name: What the table calls the input.
        with_intensity: Whether to read the input, for each object's mean intensity.
    """
    objects = ObjectMasks.of(reslice(masks, axis, 0, source), label_map)
    return tabulate(objects, source, name, with_intensity)


def tabulate(objects: ObjectMasks, source: Source, name: str, with_intensity: bool) -> ObjectTable:
    """Does as `measure_objects`, for masks that are objects already."""
    by_frame, label_map = source.geometry.time_axis is not None, objects.label_map
    pictures, space = source.frames() if with_intensity else None, _Space(source)
    if by_frame and not objects.are_numbered:
        values, keys, measured = _measure_frames(objects, pictures, space)
    else:
        values, keys, measured = _measure_components(objects, pictures, space, by_frame)
    classes = objects.classes[values]
    names = [label_map.names.get(id_, id_) for id_ in label_map.ids]
    columns = {
        "input": name,
        **keys,
        "id": label_map.to_ids(classes),
        "class": np.array(names, object)[classes],
        **measured,
    }
    full = {key: np.broadcast_to(x, len(classes)) for key, x in columns.items()}
    return ObjectTable(full, label_map.is_instances)


def write_objects(path: PathLike, tables: Sequence[ObjectTable]) -> None:
    """Writes the tables of some inputs as one CSV file, with the columns of all."""
    header = list(dict.fromkeys(name for table in tables for name in table.columns))

    def list_rows(table: ObjectTable) -> Iterator[Sequence[str]]:
        columns = [table.columns.get(name, np.broadcast_to("", len(table))) for name in header]
        for start in range(0, len(table), _ROWS_AT_A_TIME):
            part = (column[start : start + _ROWS_AT_A_TIME] for column in columns)
            yield from zip(*map(spreadsheet.to_cells, part), strict=True)

    spreadsheet.write(path, header, itertools.chain.from_iterable(map(list_rows, tables)))


# For each row its value in the masks, the numbers of its frame or object, and the measurements.
_Rows = tuple[np.ndarray, dict[str, np.ndarray], dict[str, np.ndarray | str]]


def _measure_components(
    masks: ObjectMasks, pictures: Iterator[np.ndarray] | None, space: _Space, by_frame: bool
) -> _Rows:
    measures: dict[str, Measure] = {"surface": Surface(space.axes, space.steps)}
    if pictures:
        measures["intensity"] = functools.partial(_sum_intensities, pictures)
    found = masks.find(by_frame, measures)
    dimensions = len(space.axes)
    size, outline = ("volume", "surface") if dimensions == 3 else ("area", "perimeter")
    columns: dict[str, np.ndarray | str] = {
        "voxels": found.voxels,
        size: found.voxels * space.voxel_size,
        "unit": spreadsheet.raise_unit(space.unit, dimensions),
        outline: found.sums["surface"],
        f"{outline}_unit": spreadsheet.raise_unit(space.unit, dimensions - 1),
        **_place(found.centroids * (not by_frame, 1, 1), space),
        **{f"bbox_min_{axis}": found.low[:, axis] for axis in range(3)},
        **{f"bbox_max_{axis}": found.high[:, axis] for axis in range(3)},
        "touches_border": found.touch_border(),
    }
    if pictures:
        columns |= _name_intensities(found.sums["intensity"] / found.voxels[:, None])
    frames = {"frame": found.low[:, 0]} if by_frame else {}
    return found.values, {**frames, "object": masks.number(found)}, columns


def _measure_frames(
    masks: ObjectMasks, pictures: Iterator[np.ndarray] | None, space: _Space
) -> _Rows:
    count, sums = len(masks.classes), []
    for mask in masks.slices:
        inside = np.nonzero(mask)
        channels = next(pictures)[inside].T if pictures else ()
        weights = (None, *inside, *channels)
        sums.append(np.stack([np.bincount(mask[inside], w, count)[1:] for w in weights], axis=1))
    frames, values = np.indices((len(sums), count - 1)).reshape(2, -1)
    voxels, totals = np.hsplit(np.concatenate(sums), [1])
    means = totals / np.where(voxels > 0, voxels, np.nan)
    columns: dict[str, np.ndarray | str] = {
        "voxels": voxels[:, 0].astype(np.int64),
        "area": voxels[:, 0] * space.voxel_size,
        "unit": spreadsheet.raise_unit(space.unit, 2),
        **_place(np.insert(means[:, :2], 0, 0, axis=1), space),
    }
    if pictures:
        columns |= _name_intensities(means[:, 2:])
    return values + 1, {"frame": frames}, columns


def _place(centroids: np.ndarray, space: _Space) -> dict[str, np.ndarray | str]:
    """Returns the columns for centroids that are given as indices."""
    positions = centroids @ space.place[:3, :3].T + space.place[:3, 3]
    has_depth = space.name or space.steps[2].any()
    return {
        **{f"centroid_{x}": positions[:, i] for i, x in enumerate("xyz" if has_depth else "xy")},
        "centroid_unit": space.unit,
        **({"space": space.name} if space.name else {}),
    }


def _name_intensities(means: np.ndarray) -> dict[str, np.ndarray]:
    """Returns the columns for (rows, channels) means."""
    by_channel = enumerate(means.T if means.shape[1] > 1 else ())
    return {"mean_intensity": means.mean(axis=1)} | {
        f"mean_intensity_{channel}": column for channel, column in by_channel
    }


def _sum_intensities(pictures: Iterator[np.ndarray], slab: Slab) -> np.ndarray:
    """A measure for `Components`: the sum of each channel. It reads the input as the slabs come."""
    pieces = slab.own_pieces
    inside = pieces != 0
    values = np.concatenate([next(pictures)[plane] for plane in inside])
    return np.stack([slab.sum_by_piece(pieces[inside], each) for each in values.T], axis=1)
