"""The table of objects: a row for each, or for a film a row for each class and frame."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from blr_keras.data.formats.source import Source
from blr_keras.data.labels.label_map import LabelMap
from blr_keras.evaluation import spreadsheet
from blr_keras.evaluation.matching import background_id
from blr_keras.evaluation.objects.components import Components, Measure, Slab
from blr_keras.evaluation.objects.geometry import Geometry, find_time_axis, reslice
from blr_keras.evaluation.objects.surface import Surface
from blr_keras.files import PathLike

_ROWS_AT_A_TIME = 10_000


@dataclasses.dataclass(frozen=True, eq=False)
class ObjectTable:
    """The measurements of one input. docs/measure.md describes the `columns`."""

    columns: Mapping[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.columns["id"])

    @property
    def is_film(self) -> bool:
        """Whether the rows are classes on frames, rather than objects."""
        return "frame" in self.columns

    def describe(self) -> str:
        """Returns the number of objects in words, or "" for a film."""
        return "" if self.is_film else f"{len(self):,} object{'s' * (len(self) != 1)}"


class ObjectMasks:
    """Masks with 0 for the background alone. Where every class is an object, they count from 1.

    Args:
        masks: Class indices, as slices of any axis.
        label_map: What they stand for.

    Attributes:
        classes: The class index for each value of these masks.
    """

    def __init__(self, masks: Iterable[np.ndarray], label_map: LabelMap) -> None:
        self._masks = masks
        self._shift = int(background_id(label_map.ids) not in label_map.ids)
        self.classes = np.arange(len(label_map.ids) + self._shift) - self._shift

    def __iter__(self) -> Iterator[np.ndarray]:
        dtype = np.min_scalar_type(len(self.classes))
        for mask in self._masks:
            if self._shift:
                mask = mask.astype(np.int32) + 1
            # Unlabelled voxels, which are -1, belong to no object.
            yield (mask.clip(min=0) if mask.dtype.kind == "i" else mask).astype(dtype, copy=False)


def measure_objects(
    masks: Iterable[np.ndarray],
    axis: int,
    source: Source,
    label_map: LabelMap,
    *,
    name: str = "",
    with_intensity: bool = False,
    film: bool | None = None,
) -> ObjectTable:
    """Measures each connected object, or in a film each class on each frame.

    Args:
        masks: Class indices, as slices of `axis`. Those of the first axis are streamed.
        axis: The axis of those slices.
        source: The input, which gives the geometry.
        label_map: The ids and names of the classes.
        name: What the table calls the input.
        with_intensity: Whether to read the input, for each object's mean intensity.
        film: Whether the input is a film. None leaves that to `find_time_axis`.
    """
    time_axis = find_time_axis(source)
    if film is not None:
        time_axis = (time_axis or 0) if film else None
    objects = ObjectMasks(reslice(masks, axis, time_axis or 0, source), label_map)
    geometry = Geometry.of(source, time_axis)
    if time_axis is None:
        values, numbers, measured = _measure_components(objects, source, geometry, with_intensity)
    else:
        pictures = None
        if with_intensity:
            pictures = np.moveaxis(source.read(), time_axis, 0) if time_axis else source.frames()
        values, numbers, measured = _measure_frames(objects, pictures, geometry, time_axis)
    classes = objects.classes[values]
    names = [label_map.names.get(id_, id_) for id_ in label_map.ids]
    columns = {
        "input": name,
        "object" if time_axis is None else "frame": numbers,
        "id": np.array(label_map.ids)[classes],
        "class": np.array(names, object)[classes],
        **measured,
    }
    return ObjectTable({key: np.broadcast_to(x, len(classes)) for key, x in columns.items()})


def write_objects(path: PathLike, tables: Sequence[ObjectTable]) -> None:
    """Writes the tables of some inputs as one CSV file, with the columns of all."""
    header = list(dict.fromkeys(name for table in tables for name in table.columns))

    def list_rows(table: ObjectTable) -> Iterator[Sequence[str]]:
        columns = [table.columns.get(name, np.broadcast_to("", len(table))) for name in header]
        for start in range(0, len(table), _ROWS_AT_A_TIME):
            part = (column[start : start + _ROWS_AT_A_TIME] for column in columns)
            yield from zip(*map(spreadsheet.to_cells, part), strict=True)

    spreadsheet.write(path, header, itertools.chain.from_iterable(map(list_rows, tables)))


# For each row its value in the masks, its object's or frame's number, and the other columns.
_Rows = tuple[np.ndarray, np.ndarray, dict[str, np.ndarray | str]]


def _measure_components(
    masks: ObjectMasks, source: Source, geometry: Geometry, with_intensity: bool
) -> _Rows:
    measures: dict[str, Measure] = {"surface": Surface(geometry)}
    if with_intensity:
        measures["intensity"] = _Intensity(source)
    found = Components(masks, measures=measures)
    dimensions = len(geometry.axes)
    size, outline = ("volume", "surface") if dimensions == 3 else ("area", "perimeter")
    columns: dict[str, np.ndarray | str] = {
        "voxels": found.voxels,
        size: found.voxels * geometry.voxel_size,
        "unit": spreadsheet.raise_unit(geometry.unit, dimensions),
        outline: found.sums["surface"],
        f"{outline}_unit": spreadsheet.raise_unit(geometry.unit, dimensions - 1),
        **_place(found.centroids, geometry),
        **{f"bbox_min_{axis}": found.low[:, axis] for axis in range(3)},
        **{f"bbox_max_{axis}": found.high[:, axis] for axis in range(3)},
        "touches_border": found.touch_border(),
    }
    if with_intensity:
        columns |= _name_intensities(found.sums["intensity"] / found.voxels[:, None])
    return found.values, np.arange(1, found.count + 1), columns


def _measure_frames(
    masks: ObjectMasks, pictures: Iterable[np.ndarray] | None, geometry: Geometry, time_axis: int
) -> _Rows:
    count, sums = len(masks.classes), []
    pending = None if pictures is None else iter(pictures)
    for mask in masks:
        inside = np.nonzero(mask)
        channels = () if pending is None else next(pending)[inside].T
        weights = (None, *inside, *channels)
        sums.append(np.stack([np.bincount(mask[inside], w, count)[1:] for w in weights], axis=1))
    frames, values = np.indices((len(sums), count - 1)).reshape(2, -1)
    voxels, totals = np.hsplit(np.concatenate(sums), [1])
    means = totals / np.where(voxels > 0, voxels, np.nan)
    columns: dict[str, np.ndarray | str] = {
        "voxels": voxels[:, 0].astype(np.int64),
        "area": voxels[:, 0] * geometry.voxel_size,
        "unit": spreadsheet.raise_unit(geometry.unit, 2),
        **_place(np.insert(means[:, :2], time_axis, 0, axis=1), geometry),
    }
    if pending is not None:
        columns |= _name_intensities(means[:, 2:])
    return values + 1, frames, columns


def _place(centroids: np.ndarray, geometry: Geometry) -> dict[str, np.ndarray | str]:
    """Returns the columns for centroids that are given as indices."""
    positions = geometry.locate(centroids)
    has_depth = geometry.space or geometry.steps[2].any()
    return {
        **{f"centroid_{x}": positions[:, i] for i, x in enumerate("xyz" if has_depth else "xy")},
        "centroid_unit": geometry.unit,
        **({"space": geometry.space} if geometry.space else {}),
    }


def _name_intensities(means: np.ndarray) -> dict[str, np.ndarray]:
    """Returns the columns for (rows, channels) means."""
    by_channel = enumerate(means.T if means.shape[1] > 1 else ())
    return {"mean_intensity": means.mean(axis=1)} | {
        f"mean_intensity_{channel}": column for channel, column in by_channel
    }


class _Intensity:
    """A measure for `Components`: the sum of each channel. It reads the input as the slabs come."""

    def __init__(self, source: Source) -> None:
        self._pictures = source.frames()

    def __call__(self, slab: Slab) -> np.ndarray:
        pieces = slab.own_pieces
        inside = pieces != 0
        values = np.concatenate([next(self._pictures)[plane] for plane in inside])
        return np.stack([slab.sum_by_piece(pieces[inside], each) for each in values.T], axis=1)
