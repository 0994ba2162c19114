"""The labels to train on: which slices have them, and their classes."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Self

import cc3d
import numpy as np
from absl import logging
from numpy.typing import ArrayLike

from blr_keras.data.formats.source import Source, array_source
from blr_keras.data.labels import blanks
from blr_keras.data.labels.background import find_background
from blr_keras.data.labels.class_slices import ClassSlices
from blr_keras.data.labels.cleaning import list_values
from blr_keras.data.labels.description import Description
from blr_keras.data.labels.drawn_planes import cover, drawn_planes
from blr_keras.data.labels.kinds import KINDS
from blr_keras.data.labels.label_map import (
    INSTANCES,
    UNLABELLED,
    WHITES,
    LabelMap,
    label_map_from_colours,
    label_map_from_names,
)
from blr_keras.data.labels.mask_arrays import wrap_arrays
from blr_keras.data.labels.mask_volume import MaskVolume
from blr_keras.data.labels.opening import open_masks
from blr_keras.data.labels.placement import MaskSet, Placement
from blr_keras.data.memory import available_memory, require_memory
from blr_keras.errors import InputError
from blr_keras.files import PathLike


@dataclasses.dataclass(frozen=True)
class LabelRules:
    """How to read labels.

    Attributes:
        frames: Use only the masks at these positions, counted from 0.
        axis: The axis whose slices are labelled. None is 0, or for a label volume a guess.
        unlabelled: The id that marks unlabelled voxels.
        blank_is_unlabelled: Whether only the slices that were drawn on are labelled. None goes by
            the labels and the image, and refuses labels that they leave in doubt.
        first_frame: The number that the masks' names give the first frame.
        transpose: Whether the labels have their axes in the opposite order. None is by the files.
        reverse: Whether labels without geometry run against the input's ascending positions.
        kind: Whether an id stands for one of the "classes", or for one of the "instances", that is
            one object. "auto" goes by the labels and the image.
    """

    frames: Sequence[int] | None = None
    axis: int | None = None
    unlabelled: int | None = None
    blank_is_unlabelled: bool | None = None
    first_frame: int | None = None
    transpose: bool | None = None
    reverse: bool | None = None
    kind: str = "auto"

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"label_kind must be one of {', '.join(KINDS)}, not {self.kind!r}.")

    def for_model(self, label_map: LabelMap) -> Self:
        """Returns the rules that read labels as those of a trained model were read."""
        if self.kind not in ("auto", label_map.kind):
            raise InputError(
                f"The model was trained on {label_map.kind}, so it cannot take {self.kind}. Leave "
                "out --label_kind, or train a new model."
            )
        return dataclasses.replace(self, kind=label_map.kind)

    def completed_by(self, described: Description) -> Self:
        """Returns the rules with what the user has left open. No blank slice is unlabelled."""
        names = [
            name for name in ("unlabelled", "axis", "first_frame") if getattr(self, name) is None
        ]
        missing = {name: getattr(described, name) for name in names}
        kind = described.kind if self.kind == "auto" else self.kind
        return dataclasses.replace(self, **missing, blank_is_unlabelled=False, kind=kind)

    def placement(self, source: Source, axis: int) -> Placement:
        """Returns where to place all masks of a set, whichever frames are picked."""
        return Placement(source, axis, None, False, self.first_frame, self.transpose, self.reverse)


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """Class indices on some slices of a volume.

    Attributes:
        axis: The axis along which slices are labelled.
        slices: By index, int16 classes or `UNLABELLED`. Each has something labelled.
        drawn: The slices labelled as such, rather than crossed by those of another axis.
        label_map: What the classes stand for.
        files: By index, the file of a slice's mask, unless the labels are one volume.
        notes: How the masks were placed, in words.
        hint: A likely cause, for the error if these turn out to hold too few classes.
        objects: For instances, the user's int32 ids on each of the `slices`, with 0 where there is
            no object. The `slices` then have the classes background and object.
        other_planes: By each other axis that has any, the planes that were labelled as such.
        kind_reason: Why the labels were taken for classes or for instances, if that was open.
    """

    axis: int
    slices: Mapping[int, np.ndarray]
    drawn: tuple[int, ...]
    label_map: LabelMap
    files: Mapping[int, str] = dataclasses.field(default_factory=dict)
    notes: Sequence[str] = ()
    hint: str = ""
    objects: Mapping[int, np.ndarray] = dataclasses.field(default_factory=dict)
    other_planes: Mapping[int, tuple[int, ...]] = dataclasses.field(default_factory=dict)
    kind_reason: str = ""

    @property
    def planes(self) -> Mapping[int, tuple[int, ...]]:
        """By each axis that has any, the planes that were labelled as such. `axis` comes first."""
        by_axis = {self.axis: self.drawn, **self.other_planes}
        return {axis: indices for axis, indices in by_axis.items() if indices}

    @functools.cached_property
    def whole(self) -> tuple[int, ...]:
        """The slices with whole masks rather than scribbles, ascending."""
        return tuple(
            i for i in sorted(self.slices) if np.mean(self.slices[i] >= 0) > _WHOLE_FRACTION
        )


_WHOLE_FRACTION = 0.9
_SPARSE = "blank slices are unlabelled, since the image shows that the object goes on there"
_DEFAULT_RULES = LabelRules()


def read_labels(
    path: PathLike | MaskSet,
    source: Source,
    rules: LabelRules = _DEFAULT_RULES,
    *,
    require_two: bool = True,
    as_stored: bool = False,
) -> Labels:
    """Reads the labels of an input.

    Args:
        path: A folder of masks, one mask, polygons or a label volume.
        source: The input that the masks label.
        rules: How to read the masks.
        require_two: Whether to refuse labels with fewer than two classes.
        as_stored: Whether 0 is the background and 255 unlabelled, whatever the labels look like.
    """
    if described := Description.find(path):
        path, rules = described.masks, rules.completed_by(described)
    masks = open_masks(path, source)
    placement = dataclasses.replace(rules.placement(source, rules.axis or 0), only=rules.frames)
    loaders = masks.place(placement)
    hint = _axis_hint(masks, rules)
    for frame in sorted(set(rules.frames or ()) - loaders.keys()):
        if placement.axis == 0 and source.shape[0] <= frame < source.full_depth:
            logging.warning("--max_frames cuts off frame %d of --label_frames.", frame)
        else:
            raise InputError(
                f"--label_frames names frame {frame}, but {masks.path} has no mask for it. "
                f"Positions count from 0, and end at {source.shape[placement.axis] - 1}.{hint}"
            )
    masks.segments = described.segments if described else masks.segments
    masks.marks_void |= as_stored
    classes = ClassSlices(masks, loaders, placement, rules.unlabelled, rules.kind, source)
    image = None if as_stored or 0 not in classes.label_map.ids else source
    is_volume = isinstance(masks, MaskVolume)
    is_sparse = rules.blank_is_unlabelled or rules.unlabelled is not None
    # A sparse volume that is too large to hold can still be gone through along the stated axis.
    is_too_large = is_sparse and 4 * math.prod(classes.shape) > available_memory() / 2
    if is_volume and rules.frames is None and not is_too_large:
        labels = _from_volume(classes, source.geometry.spacing, image, rules)
    else:
        labels = _from_slices(classes, placement, image, rules)
    files = {} if is_volume else {index: loaders[index][0] for index in labels.slices}
    labels = dataclasses.replace(
        labels,
        files=files,
        notes=(*masks.notes, *labels.notes),
        hint=hint,
        kind_reason=classes.reason,
    )
    if labels.label_map.is_instances and labels.slices:
        labels = _as_instances(labels)
    elif not (as_stored or described):
        labels = _with_background_first(labels)
    return _checked(labels, str(masks.path), require_two)


def labels_from_arrays(
    labels: Mapping[int, ArrayLike] | ArrayLike,
    shape: Sequence[int],
    axis: int = 0,
    kind: str = "auto",
) -> Labels:
    """Takes `{index: 2D mask}` or a whole array of ids as the labels of a volume of `shape`."""
    source = array_source(np.broadcast_to(np.uint8(0), shape[:3]), "the volume")
    return read_labels(
        wrap_arrays(labels), source, LabelRules(axis=axis, kind=kind), as_stored=True
    )


def merge_label_maps(
    labels: Sequence[Labels], base: LabelMap | None = None, require_two: bool = True
) -> list[Labels]:
    """Gives the labels of several inputs one label map: `base`, or the union of their own."""
    if len({each.kind for each in (base, *(x.label_map for x in labels)) if each}) > 1:
        raise InputError(
            "Classes and instances cannot be mixed: all labels, and any model, must be of one "
            "kind. Say which with --label_kind."
        )
    label_map = base or _union([each.label_map for each in labels])
    if require_two:
        _require_two(label_map, "the labels", next((x.hint for x in labels if x.hint), ""))
    return [_renumber(each, label_map) for each in labels]


def _renumber(labels: Labels, label_map: LabelMap) -> Labels:
    """Returns the labels with the class indices of another label map."""
    table = labels.label_map.classes_in(label_map)
    if None in table:
        unexpected = labels.label_map.ids[table.index(None)]
        known = [label_map.names.get(id_, id_) for id_ in label_map.ids]
        raise InputError(
            f"The labels hold the id {labels.label_map.names.get(unexpected, unexpected)}, which "
            f"is not among the classes {list_values(known)}. Use the same ids or colours "
            "throughout; to add a class to a model, train without --init_from."
        )
    slices = labels.slices
    if table != list(range(len(table))):
        lookup = np.array([*table, UNLABELLED], np.int16)  # Index -1 takes the last entry.
        slices = {index: lookup[classes] for index, classes in slices.items()}
    return dataclasses.replace(labels, slices=slices, label_map=label_map)


def _axis_hint(masks: MaskSet, rules: LabelRules) -> str:
    """Names --label_axis if the picked slices are empty, but those of another axis are painted."""
    if not (rules.frames and isinstance(masks, MaskVolume)):
        return ""
    axis, painted = rules.axis or 0, masks.painted_axes(rules.frames)
    if not painted or axis in painted:
        return ""
    return (
        f" --label_frames counts along axis {axis}, but {masks.path} is painted on those slices of "
        f"axis {painted[0]}. If you meant them, pass --label_axis={painted[0]}."
    )


def _union(label_maps: Sequence[LabelMap]) -> LabelMap:
    """Returns a label map that has the classes of all, matched by name, colour or id."""
    widest = max(
        label_maps, key=lambda label_map: (len(label_map.ids), label_map.ids[-1] not in WHITES)
    )
    if all(None not in label_map.classes_in(widest) for label_map in label_maps):
        return widest
    if all(label_map.is_named for label_map in label_maps):
        return label_map_from_names(label_maps)
    if any(label_map.by_colour for label_map in label_maps):
        return label_map_from_colours(
            {colour for label_map in label_maps for colour in label_map.colours}
        )
    ids = {id_ for label_map in label_maps for id_ in label_map.ids}
    names = {id_: name for label_map in label_maps for id_, name in label_map.names.items()}
    first = widest.ids[0] if widest.ids[0] > min(widest.ids) and 0 not in ids else min(ids)
    return LabelMap((first, *sorted(ids - {first})), widest.palette, names=names)


def _from_slices(
    classes: ClassSlices, placement: Placement, image: Source | None, rules: LabelRules
) -> Labels:
    """Reads the masks one at a time. Given the `image`, it checks that zeros are background."""

    def require_room(count: int) -> None:
        require_memory(
            (10 if classes.label_map.is_instances else 2)
            * count
            * math.prod(placement.slice_shape),
            f"Holding the {len(classes.indices)} masks of {classes.path}",
            "Pick a few with --label_frames, or take fewer frames with --max_frames.",
        )

    if not rules.blank_is_unlabelled and rules.unlabelled is None:
        require_room(len(classes.indices))
    slices, areas, notes = {}, {}, []
    for index in classes.indices:
        part = classes[index]
        area = int(np.count_nonzero(_painted(part, classes.label_map)))
        if area or (part.max() > UNLABELLED and not rules.blank_is_unlabelled):
            require_room(1)
            slices[index], areas[index] = part, area
    if image and rules.unlabelled is None:
        objects = len(classes.label_map.ids) - 1
        blanks.refuse_scribbles(slices, placement.axis, objects, image, classes.path)
    if image and rules.frames is None and rules.blank_is_unlabelled is None:
        gaps = blanks.find_gaps(areas, placement.axis)
        if gaps and blanks.are_unlabelled(gaps, slices, image, classes.path):
            slices, notes = {index: x for index, x in slices.items() if areas[index]}, [_SPARSE]
    return Labels(placement.axis, slices, tuple(slices), classes.label_map, notes=notes)


def _from_volume(
    classes: ClassSlices, spacing: Sequence[float] | None, image: Source | None, rules: LabelRules
) -> Labels:
    """Reads a whole label volume, and works out on which slices it was painted."""
    volume, is_sparse, notes = classes.volume(), rules.blank_is_unlabelled, []
    painted, gaps = _painted(volume, classes.label_map), None
    if image and volume.min() > UNLABELLED and min(volume.shape) > 1:
        gaps = blanks.find_gaps_in_volume(painted)
    if image and rules.unlabelled is None:
        # Strokes show only in the plane in which they were drawn: from the side, any slice is thin.
        counts = [painted.any(axis=others).sum() for others in ((1, 2), (0, 2), (0, 1))]
        plane, objects = (
            gaps.axis if gaps else int(np.argmin(counts)),
            len(classes.label_map.ids) - 1,
        )
        by_index = dict(enumerate(np.moveaxis(volume, plane, 0)))
        if gaps and gaps.are_lone:  # The other slices hold only the lines of any crossing planes.
            by_index = {index: by_index[index] for index, _ in gaps.cuts}
        blanks.refuse_scribbles(by_index, plane, objects, image, classes.path)
    if image and gaps and is_sparse is None:
        along = np.moveaxis(volume, gaps.axis, 0)
        is_sparse = blanks.are_unlabelled(gaps, along, image, classes.path)
        notes = [_SPARSE] if is_sparse else []
    axis, planes = drawn_planes(painted if is_sparse else volume > UNLABELLED, spacing, rules.axis)
    if is_sparse:
        volume[~cover(planes, volume.shape)] = UNLABELLED
    parts = enumerate(np.moveaxis(volume, axis, 0))
    slices = {index: part.copy() for index, part in parts if part.max() > UNLABELLED}
    others = {a: tuple(planes[a]) for a in range(3) if a != axis and planes[a]}
    drawn = tuple(planes[axis])
    return Labels(axis, slices, drawn, classes.label_map, notes=notes, other_planes=others)


def _with_background_first(labels: Labels) -> Labels:
    """Makes the background class 0, if whole masks without the id 0 show it to be a higher id."""
    ids = labels.label_map.ids
    if 0 in ids or not labels.whole:
        return labels
    first = find_background((labels.slices[index] for index in labels.whole), ids) or ids[0]
    ids = (first, *(id_ for id_ in ids if id_ != first))
    return _renumber(labels, dataclasses.replace(labels.label_map, ids=ids))


def _as_instances(labels: Labels) -> Labels:
    """Turns labels with a class for each object into background and object, beside the ids."""
    ids, indices = labels.label_map.ids, sorted(labels.slices)
    table = np.array([*(ids if ids[-1] < 2**31 else range(len(ids))), 0], np.int32)
    objects = {index: table[labels.slices[index]] for index in indices}
    if len(ids) == 2:  # Black-and-white masks: what does not touch is another object.
        first = 0
        for run in np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1):
            pieces = cc3d.connected_components(np.stack([objects[index] > 0 for index in run]))
            numbers = np.where(pieces > 0, pieces.astype(np.int32) + first, 0)
            objects.update(zip(run.tolist(), numbers, strict=True))
            first += int(pieces.max())
    slices = {index: np.minimum(x, 1).astype(np.int16) for index, x in labels.slices.items()}
    return dataclasses.replace(labels, slices=slices, objects=objects, label_map=INSTANCES)


def _painted(classes: np.ndarray, label_map: LabelMap) -> np.ndarray:
    """Returns where there is a class other than that of the id 0."""
    return classes > (0 if 0 in label_map.ids else UNLABELLED)


def _checked(labels: Labels, name: str, require_two: bool) -> Labels:
    if not labels.slices:
        raise InputError(
            f"Nothing is labelled in {name}, within the frames in use. Label the object and the "
            f"background on at least one slice.{labels.hint}"
        )
    if require_two:
        _require_two(labels.label_map, name, labels.hint)
    return labels


def _require_two(label_map: LabelMap, name: str, hint: str) -> None:
    if len(label_map.ids) < 2:
        raise InputError(
            f"Only one class (id {list_values(label_map.ids)}) is labelled in {name}. Training "
            "needs at least two: label a slice that shows both the object and the background."
            + hint
        )
