"""What was read from a run's files, as JSON and in words."""

import collections
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blr_keras.data.formats.source import format_shape
from blr_keras.evaluation.views import printable, slice_name
from blr_keras.training.case import Case

_MAX_IN_FULL, _MAX_LINES = 3, 12


def to_json(cases: Sequence[Case]) -> dict[str, Any]:
    """Describes inputs that share one label map."""
    label_map = cases[0].labels.label_map
    counts = np.zeros(len(label_map.ids), np.int64)
    for mask in (mask for case in cases for mask in case.labels.slices.values()):
        counts += np.bincount(mask.ravel() + 1, minlength=len(counts) + 1)[1:]
    classes = [
        {
            "id": id_,
            "name": label_map.names.get(id_),
            "colour": f"#{colour.hex()}",
            "voxels": count,
            "share": count / int(counts.sum()),
        }
        for id_, colour, count in zip(
            label_map.ids, label_map.colours, counts.tolist(), strict=True
        )
    ]
    reasons = [case.labels.kind_reason for case in cases if case.labels.kind_reason]
    return {
        "inputs": [_input(case) for case in cases],
        "label_kind": label_map.kind,
        "label_kind_reason": reasons[0] if reasons else None,
        "classes": classes,
    }


def describe(cases: Sequence[Case]) -> list[str]:
    """Describes a few inputs in full, and many by what they have in common."""
    described, label_map = to_json(cases), cases[0].labels.label_map
    if len(cases) <= _MAX_IN_FULL:
        text = [line for case in cases for line in _in_full(case)]
    else:
        text = _in_brief(cases)
    reason = described["label_kind_reason"]
    if label_map.is_instances:
        since = f", since {reason}. If not, pass --label_kind=classes" if reason else ""
        share = 100 * described["classes"][1]["share"]
        text += [f"Instances: an id is one object{since}"]
        text += [f"  Objects cover {share:.2f}% of the labelled voxels"]
        return [printable(line) for line in text]
    if reason:
        text.append(f"Not instances, since {reason}. If they are, pass --label_kind=instances")
    text.append("Classes, with their fractions of the labelled voxels")
    for each in described["classes"]:
        colour = each["colour"] if label_map.by_colour else None
        name = " ".join(filter(None, (each["name"], colour)))
        text.append(f"  {each['id']:>5}  {100 * each['share']:6.2f}%  {name}".rstrip())
    return [printable(line) for line in text]


def _input(case: Case) -> dict[str, Any]:
    source, labels, geometry = case.source, case.labels, case.source.geometry
    return {
        "name": case.name,
        "path": str(source.path),
        "time": source.time,
        "format": source.format_name,
        "shape": source.shape[:3],
        "axes": geometry.axes,
        "channels": source.shape[3],
        "dtype": str(source.dtype),
        "spacing": geometry.spacing,
        "pixel_size": geometry.pixel_size,
        "unit": geometry.unit if any(geometry.sizes()) else None,
        "notes": [*source.notes, *labels.notes],
        "label_axis": labels.axis,
        "labelled_slices": sorted(labels.drawn),
        "labelled_planes": {axis: sorted(each) for axis, each in labels.planes.items()},
        "masks": [{"slice": index, "file": file} for index, file in sorted(labels.files.items())],
    }


def _in_full(case: Case) -> list[str]:
    source, labels, axes = case.source, case.labels, case.source.geometry.axes
    channels = f"{source.shape[3]} channel{'s' * (source.shape[3] > 1)} of {source.dtype}"
    time = "" if source.time is None else f" at time {source.time}"
    text = [
        f"Input {source.path}{time} ({'; '.join([source.format_name, *source.notes])})",
        f"  Shape    {format_shape(source.shape[:3])} ({', '.join(axes)}), {channels}",
        f"  Spacing  {_spacing(case)}",
    ]
    if not labels.slices:
        return [*text, "  Labels   none"]
    along = {
        axis: f"{len(indices)} of {source.shape[axis]} slices along axis {axis} ({axes[axis]})"
        for axis, indices in labels.planes.items()
    }
    if not labels.files:
        rows = [f"{along[axis]}: {_runs(indices)}" for axis, indices in labels.planes.items()]
        rows[-1] = "; ".join([rows[-1], *labels.notes])
        return [*text, f"  Labels   {rows[0]}", *(f"           {row}" for row in rows[1:])]
    pairs = [
        f"{Path(file).name} -> {slice_name(source, labels.axis, index)}"
        for index, file in sorted(labels.files.items())
    ]
    text.append(f"  Labels   {'; '.join([along[labels.axis], *labels.notes])}")
    return text + [f"           {pair}" for pair in _shortened(pairs)]


def _in_brief(cases: Sequence[Case]) -> list[str]:
    sources = [case.source for case in cases]
    labelled = [case for case in cases if case.labels.slices]
    shapes = np.array([source.shape[:3] for source in sources])
    sizes = dict.fromkeys(format_shape(each) for each in (shapes.min(axis=0), shapes.max(axis=0)))
    kinds = (f"{s.shape[3]} of {s.dtype}" for s in sources)
    rows = [
        f"{case.name}: "
        + ", ".join(
            f"{len(indices)} of {case.source.shape[axis]} slices along axis {axis}"
            for axis, indices in case.labels.planes.items()
        )
        for case in labelled
    ]
    notes = [note for case in labelled for note in case.labels.notes]
    return [
        f"Inputs: {len(cases)} ({_tally(source.format_name for source in sources)})",
        f"  Shape    {' to '.join(sizes)} ({_tally(', '.join(s.geometry.axes) for s in sources)})",
        f"  Channels {_tally(kinds)}",
        f"  Spacing  {_tally(map(_spacing, cases))}",
        f"  Labels   for {len(labelled)} of them{'; ' * bool(notes)}{_tally(notes)}",
        *(f"           {row}" for row in _shortened(rows)),
    ]


def _spacing(case: Case) -> str:
    geometry = case.source.geometry
    sizes, unit = geometry.spacing or geometry.pixel_size, geometry.unit
    if not sizes:
        return "not stated"
    return f"{' x '.join(f'{size:.4g}' for size in sizes)} {unit or '(no unit)'}"


def _tally(values: Iterable[str]) -> str:
    """Names the commonest values, with their counts unless all are alike."""
    counts = collections.Counter(values)
    if len(counts) == 1:
        return next(iter(counts))
    words = [f"{value} ({count} times)" for value, count in counts.most_common(3)]
    return "; ".join(words + [f"and {len(counts) - 3} others"] * (len(counts) > 3))


def _runs(indices: Sequence[int]) -> str:
    """Returns such as "2, 5 to 9"."""
    runs = np.split(sorted(indices), np.flatnonzero(np.diff(sorted(indices)) > 1) + 1)
    words = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs if len(run)]
    return ", ".join(_shortened(words))


def _shortened(rows: list[str]) -> list[str]:
    if len(rows) <= _MAX_LINES:
        return rows
    return [*rows[:6], f"... and {len(rows) - 9} more ...", *rows[-3:]]
