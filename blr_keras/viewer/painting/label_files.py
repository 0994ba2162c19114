"""Painted labels as files that describe themselves, and any labels as paint."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from blr_keras import data, files
from blr_keras.data.formats.source import format_shape
from blr_keras.data.labels import description
from blr_keras.data.labels.blanks import ScribblesError
from blr_keras.data.labels.description import Description
from blr_keras.data.labels.drawn_planes import drawn_planes
from blr_keras.data.labels.mask_arrays import wrap_arrays
from blr_keras.data.labels.packed import as_volume
from blr_keras.data.writers import write_mask_pictures
from blr_keras.errors import InputError
from blr_keras.runs import flag_files
from blr_keras.saved import projects as earlier
from blr_keras.viewer.painting.classes import BACKGROUND
from blr_keras.viewer.painting.drawing import Paint, SlicePaint
from blr_keras.viewer.painting.snapshot import DTYPE, Plane, Snapshot, is_thin


@dataclasses.dataclass(frozen=True)
class GivenLabels:
    """Labels from a file or a layer.

    Attributes:
        planes: By labelled slice, whether it is a whole mask, if the labels say so themselves.
        may_be_scribbles: Whether nothing says what 0 means, so that it is unknown around strokes.
    """

    labels: data.Labels
    planes: Mapping[Plane, bool] = dataclasses.field(default_factory=dict)
    may_be_scribbles: bool = False

    def to_paint(self, shape: Sequence[int], numbers: Sequence[int]) -> Paint:
        """Returns the labels as paint, given the project's number for each class."""
        table = np.array([*numbers, 0], DTYPE)  # The last is for unlabelled voxels.
        known = {plane: table[x] for plane, x in self._cut_planes(shape).items()}
        marks = {plane: self.planes.get(plane, bool(x.all())) for plane, x in known.items()}
        whole = [plane for plane, is_whole in marks.items() if is_whole]
        for plane, paint in known.items():
            is_implied = np.full(paint.shape, marks[plane])
            for other in (other for other in whole if other.axis != plane.axis):
                is_implied[plane.line(other)] = True
            paint[is_implied & (paint == BACKGROUND)] = 0
        outlines = self._cut_outlines(shape, [x for x in known if self.planes.get(x, True)])
        return {
            plane: SlicePaint(
                paint,
                marks[plane] and not (self.may_be_scribbles and is_thin(paint > 0)),
                outlines.get(plane),
            )
            for plane, paint in known.items()
        }

    def _cut_outlines(self, shape: Sequence[int], planes: list[Plane]) -> dict[Plane, np.ndarray]:
        """Returns the objects' numbers on some slices, if the labels are instances."""
        labels = self.labels
        if not labels.objects:
            return {}
        if all(plane.axis == labels.axis for plane in planes):
            return {plane: labels.objects[plane.position] for plane in planes}
        volume = as_volume(dataclasses.replace(labels, slices=labels.objects), shape)
        return {plane: volume[plane.key].clip(min=0) for plane in planes}

    def _cut_planes(self, shape: Sequence[int]) -> dict[Plane, np.ndarray]:
        """Returns the class indices of the slices that were drawn on, along any axis."""
        labels = self.labels
        own = {Plane(labels.axis, index): mask for index, mask in labels.slices.items()}
        if own.keys() == self.planes.keys() or (not self.planes and len(labels.drawn) == len(own)):
            return own
        volume = as_volume(labels, shape)
        is_left = volume > data.UNLABELLED
        planes = [plane for plane in self.planes if plane.position < shape[plane.axis]]
        for plane in planes:  # The file may have been edited since it was described.
            is_left[plane.key] = False
        for axis, indices in enumerate(drawn_planes(is_left, None, labels.axis)[1]):
            planes += [Plane(axis, index) for index in indices]
        return {p: volume[p.key] for p in planes if volume[p.key].max() > data.UNLABELLED}


def read_file(path: Path, source: data.Source, rules: data.LabelRules) -> GivenLabels:
    """Reads labels by their own description if they have one, and otherwise by the `rules`."""
    described = Description.find(path)
    if not described and (described := earlier.describe_labels(path, flag_files.read_settings)):
        path, rules = described.masks, rules.completed_by(described)
    try:
        labels = data.read_labels(path, source, rules, require_two=False)
    except ScribblesError:  # The viewer shows how it took them, and has no flag to ask for.
        labels = data.read_labels(path, source, rules, require_two=False, as_stored=True)
        return GivenLabels(labels, may_be_scribbles=True)
    slices = described.slices if described else ()
    return GivenLabels(labels, {Plane(axis, index): whole for axis, index, whole in slices})


def read_array(ids: np.ndarray, source: data.Source) -> GivenLabels:
    """Reads the data of a labels layer, in which blank slices are unlabelled."""
    rules = data.LabelRules(blank_is_unlabelled=True)
    volume = np.asarray(ids)[None] if len(ids.shape) == 2 else np.asarray(ids)
    if volume.shape != source.shape[:3]:
        raise InputError(
            f"That layer is {format_shape(ids.shape)}, but the image is "
            f"{format_shape(source.shape[:3])}. Choose the labels of this image."
        )
    labels = data.read_labels(wrap_arrays(volume), source, rules, require_two=False, as_stored=True)
    return GivenLabels(labels, may_be_scribbles=True)


def find_for_image(path: Path, name: str) -> Path:
    """Returns an image's own labels, if `path` is an export's folder of labels for each image."""
    described = [each.parent for each in path.glob(f"*/{description.FILE_NAME}")]
    if path / name in described:
        return path / name
    return described[0] if len(described) == 1 else path


def write(path: Path, source: data.Source, drawn: Snapshot, labels: data.Labels) -> None:
    """Writes a folder with labels in the input's own form, and their description.

    Args:
        path: The folder to make.
        source: The input.
        drawn: The paint.
        labels: The result of `drawn.to_labels`.
    """
    if labels.objects:
        labels = _give_each_a_class(labels)
    ids = labels.label_map.ids
    unlabelled = next(n for n in itertools.count(max(ids) % 254 + 1) if n not in ids)
    all_ids, palette = tuple(sorted([*ids, unlabelled])), labels.label_map.full_palette
    label_map = dataclasses.replace(labels.label_map, ids=all_ids, palette=palette)
    renumbered = np.searchsorted(label_map.ids, [*ids, unlabelled])
    blank = np.full(source.shape[1:3], data.UNLABELLED)
    by_frame = dict(enumerate(as_volume(labels, source.shape))) if labels.axis else labels.slices
    frames = (by_frame.get(index, blank) for index in range(source.shape[0]))
    with files.atomic(path) as partial:
        masks = partial if source.is_sequence else partial / source.masks_name
        if source.is_sequence:
            named = zip(source.frame_names, frames, strict=True)
            pictures = ((name, renumbered[x]) for name, x in named if x.max() > data.UNLABELLED)
            write_mask_pictures(partial, pictures, label_map)
        else:
            data.write_masks(masks, (renumbered[x] for x in frames), source, label_map)
        slices = [(*plane, each.is_whole) for plane, each in drawn.slices.items()]
        first_frame, segments = 0 if source.is_video else None, labels.label_map.segments
        place = masks, unlabelled, labels.axis, first_frame
        Description(*place, segments, slices, label_map.kind).write(partial)


def _give_each_a_class(labels: data.Labels) -> data.Labels:
    """Returns instances as they are written, with each object's number as the id of a class."""
    ids = np.array(sorted({0}.union(*(np.unique(x).tolist() for x in labels.objects.values()))))
    slices = {
        index: np.where(mask > 0, ids.searchsorted(labels.objects[index]), mask).astype(np.int32)
        for index, mask in labels.slices.items()
    }
    label_map = data.LabelMap(tuple(ids), is_instances=True)
    return dataclasses.replace(labels, slices=slices, label_map=label_map)
