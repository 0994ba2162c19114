"""Decides, over a whole set of masks, which value stands for which class."""

import dataclasses
import functools
import re
from collections.abc import Iterable, Sequence

import numpy as np
from absl import logging

from blr_keras.data.formats.source import Segment
from blr_keras.data.labels.cleaning import Mask, list_values
from blr_keras.data.labels.kinds import MAX_CLASSES
from blr_keras.data.labels.label_map import (
    BLACK_AND_WHITE,
    DAVIS_PALETTE,
    GREY_RAMP,
    UNLABELLED,
    VOID_ID,
    LabelMap,
    colour_at,
    label_map_from_colours,
)
from blr_keras.errors import InputError

_MAX_SHADES = 23
_BLACK, _WHITE = b"\0\0\0", b"\xff\xff\xff"


class TooManyIdsError(InputError):
    """The masks hold more values than classes may have."""


@dataclasses.dataclass(frozen=True)
class Legend:
    """The classes of a set of masks, and the mapping from a mask's values to them.

    Attributes:
        label_map: The classes.
        object_id: The id that the foreground of a binary mask gets.
        has_void: Whether the masks hold the value 255, and it marks unlabelled pixels.
        colours: Each class's colour, if the masks go by those and not by their values.
    """

    label_map: LabelMap
    object_id: int = 1
    has_void: bool = False
    colours: Sequence[bytes | None] = ()

    @functools.cached_property
    def _index(self) -> dict[object, int]:
        return {key: position for position, key in enumerate(self.colours or self.label_map.ids)}

    def classes(self, mask: Mask) -> np.ndarray:
        """Returns class indices, with `UNLABELLED` for any value that is no class."""
        keys: list[bytes] | list[int]
        if self.colours:
            keys = [mask.colour(level) for level in mask.levels]
        else:
            keys = [self.object_id if mask.is_binary and v else v for v in mask.levels]
        dtype = np.int32 if self.label_map.is_instances else np.int16
        table = np.array([self._index.get(key, UNLABELLED) for key in keys], dtype)
        return table.take(np.searchsorted(np.array(mask.levels, mask.values.dtype), mask.values))


@dataclasses.dataclass
class Survey:
    """What a set of masks holds, gathered one mask at a time."""

    ids: set[int] = dataclasses.field(default_factory=set)
    whites: set[int] = dataclasses.field(default_factory=set)
    colours: set[bytes] = dataclasses.field(default_factory=set)
    palette_entries: set[tuple[bytes, int]] = dataclasses.field(default_factory=set)
    palette: bytes | None = None
    has_colour: bool = False
    is_shaded: bool = False
    has_white_mask: bool = False
    white_lead: int = 0  # How many more pixels are 255 than are not.
    most_white: float = 0  # The largest fraction of a mask that is 255.

    def add(self, mask: Mask) -> None:
        self.colours.update(map(mask.colour, mask.levels))
        self.has_colour |= mask.is_colour
        self.has_white_mask |= mask.levels == [VOID_ID]
        whites = np.count_nonzero(mask.values == VOID_ID) if VOID_ID in mask.levels else 0
        self.white_lead += 2 * int(whites) - mask.values.size
        self.most_white = max(self.most_white, whites / mask.values.size)
        self.is_shaded |= mask.is_shaded
        for level in () if mask.is_colour else mask.levels:
            (self.whites if mask.is_binary and level else self.ids).add(level)
        if mask.palette:
            self.palette = self.palette or mask.palette
            self.palette_entries.update((mask.colour(level), level) for level in mask.levels)

    @property
    def palettes_disagree(self) -> bool:
        """Whether an index has different colours in different files, as after a PNG optimiser."""
        return len(self.palette_entries) > len({id_ for _, id_ in self.palette_entries})


def survey_masks(masks: Iterable[tuple[str, Mask]], name: str) -> Survey:
    """Goes through a set of masks once. Each comes after its name, and `name` is the set's."""
    survey, repairs = Survey(), []
    for mask_name, mask in masks:
        # Checked as we go: an image given as labels has thousands of values in each slice.
        if len(mask.levels) > _MAX_SHADES and not mask.is_flat:
            _check_count(mask.levels, mask.is_shaded, mask_name, InputError)
        survey.add(mask)
        if mask.repair:
            repairs.append(f"{mask_name} {mask.repair}")
    if repairs:
        logging.warning("%s (%d such masks in all).", repairs[0], len(repairs))
    if survey.palettes_disagree:
        logging.warning("The palettes in %s differ, so classes go by colour, not by index.", name)
    return survey


def are_named(segments: Sequence[Segment]) -> bool:
    """Whether ids have names that differ by more than a number, unlike Segment_1 and Segment_2."""
    return len({re.sub(r"\d+", "", each.name) for each in segments if each.id and each.name}) > 1


def number_objects(survey: Survey, unlabelled: int | None, marks_void: bool) -> Legend:
    """Returns the legend of masks in which each object has its own id or colour.

    Class 0 is the background, even if nothing has that id. The arguments are as for `name_classes`.
    """
    if survey.has_colour or survey.palettes_disagree:
        background = next((each for each in (_BLACK, _WHITE) if each in survey.colours), None)
        colours = [background, *sorted(survey.colours - {background})]
        return Legend(LabelMap(tuple(range(len(colours))), is_instances=True), colours=colours)
    ids = {id_ for id_ in survey.ids | survey.whites if id_ > 0 and id_ != unlabelled}
    if unlabelled is None and ids > {VOID_ID}:
        stands_apart = max(ids - {VOID_ID}) < VOID_ID / 2
        has_davis_void = colour_at(survey.palette or b"", VOID_ID) == DAVIS_PALETTE[-3:]
        if survey.most_white > 0.25 or (stands_apart and (marks_void or has_davis_void)):
            ids.remove(VOID_ID)
    label_map = LabelMap((0, *sorted(ids)), is_instances=True)
    return Legend(label_map, min(survey.whites, default=1), VOID_ID in survey.ids - ids)


def name_classes(
    survey: Survey, name: str, unlabelled: int | None, segments: Sequence[Segment], marks_void: bool
) -> Legend:
    """Decides which value of a set of masks stands for which class.

    Args:
        survey: What the masks hold.
        name: What messages call the set.
        unlabelled: The id that marks unlabelled pixels. None applies the rules for 255.
        segments: The names and colours of the ids, if the file lists them.
        marks_void: Whether 255 beside other ids is known to mark unlabelled pixels.
    """
    if survey.has_colour or survey.palettes_disagree:
        return _colour_legend(survey, name, unlabelled)
    if unlabelled is None and any(segment.id == VOID_ID for segment in segments):
        unlabelled = UNLABELLED  # The file itself lists 255 as a class.
    legend = _id_legend(survey, name, unlabelled, marks_void)
    return dataclasses.replace(legend, label_map=legend.label_map.described(segments))


def _colour_legend(survey: Survey, name: str, unlabelled: int | None) -> Legend:
    _check_count(sorted(f"#{colour.hex()}" for colour in survey.colours), True, name)
    palette = None if survey.palettes_disagree else survey.palette
    label_map = label_map_from_colours(survey.colours, palette or DAVIS_PALETTE)
    ids = tuple(id_ for id_ in label_map.ids if id_ not in (VOID_ID, unlabelled))
    has_void, label_map = VOID_ID in label_map.ids, dataclasses.replace(label_map, ids=ids)
    return Legend(label_map, has_void=has_void, colours=label_map.colours)


def _id_legend(survey: Survey, name: str, unlabelled: int | None, marks_void: bool) -> Legend:
    ids = {id_ for id_ in survey.ids if id_ >= 0 and id_ != unlabelled}
    _check_count(sorted(ids - {VOID_ID}), survey.is_shaded, name)  # Before any doubt about 255.
    if VOID_ID in ids and _is_void(survey, ids, name, unlabelled, marks_void):
        ids.remove(VOID_ID)
    palette = survey.palette
    objects = ids - {0}
    object_id = min(objects if len(objects) == 1 else survey.whites, default=1)
    if survey.whites and len(objects) > 1 and object_id not in objects:
        raise InputError(
            f"{name} mixes black-and-white or smoothed masks with masks of the objects "
            f"{list_values(sorted(objects))}. Save all with one flat id a class."
        )
    if survey.whites and object_id != unlabelled:
        ids.add(object_id)
        if not objects and object_id == 1:
            palette = palette or BLACK_AND_WHITE
    _check_count(sorted(ids), survey.is_shaded, name)
    if VOID_ID in ids and not survey.palette:
        palette = GREY_RAMP
    has_void = VOID_ID in survey.ids - ids
    return Legend(LabelMap(tuple(sorted(ids)), palette), object_id, has_void)


def _is_void(
    survey: Survey, ids: set[int], name: str, unlabelled: int | None, marks_void: bool
) -> bool:
    """Whether 255 marks unlabelled pixels, or is a class. It refuses masks that leave that open."""
    others = ids - {0, VOID_ID}
    if palette := survey.palette:  # DAVIS and PASCAL VOC have a void, and are known by colour.
        like_davis = {i for i in ids if colour_at(palette, i) == colour_at(DAVIS_PALETTE, i)}
        if VOID_ID in like_davis or (others and others <= like_davis):
            return True
    if not others or unlabelled is not None:  # Beside 0 alone it is the object, as Fiji has it.
        return False
    # Shades are spread out so that they show, and end at white. Ids count up from 0.
    are_shades = min(others) > _MAX_SHADES and len(others) <= _MAX_SHADES
    fills_the_rest = survey.has_white_mask or survey.white_lead > 0
    if not marks_void and are_shades == fills_the_rest:
        raise InputError(
            f"{name} holds the values {list_values(sorted(ids))}, and 255 may be a class or mark "
            "unlabelled pixels. Pass --unlabelled_id=-1 if it is a class, or --unlabelled_id=255."
        )
    return marks_void or fills_the_rest


def _check_count(
    values: list[int] | list[str],
    is_shaded: bool,
    name: str,
    error: type[InputError] = TooManyIdsError,
) -> None:
    if len(values) > (_MAX_SHADES if is_shaded else MAX_CLASSES):
        raise error(
            f"{name} holds {len(values)} different values ({list_values(values)}): too many for "
            "classes. Check that it is not an image or a smoothed mask. Palette PNGs and 16-bit "
            f"files may hold up to {MAX_CLASSES} classes."
            + " If each object has an id, pass --label_kind=instances."
            * (error is TooManyIdsError)
        )
