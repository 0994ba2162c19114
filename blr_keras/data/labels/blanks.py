"""Decides whether the zeros of labels are background or unlabelled, by the image beneath them."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from blr_keras.data.formats.source import Source
from blr_keras.data.labels.cleaning import distinct
from blr_keras.data.labels.drawn_planes import cover, drawn_planes, lone_planes
from blr_keras.data.lazy import LazyVolume
from blr_keras.errors import InputError

_ABRUPT = 0.5  # A last slice with this fraction of the largest area means the object was cut off.
_FILLED = 0.9
_MAX_SLICES, _MAX_PICTURES = 20, 4
_RING = 3  # The width, in pixels, of the surroundings that a region is compared with.
_VISIBLE = 0.5  # The least contrast of an object to its surroundings, in standard deviations.


class ScribblesError(InputError):
    """The labels may be scribbles, and nothing says so."""


class Gaps(NamedTuple):
    """Blank slices that may be unlabelled.

    Attributes:
        axis: The axis of the slices.
        drawn: Number of painted slices.
        cuts: Pairs of a painted slice and a blank neighbour, between which the paint stops short.
        are_lone: Whether no two painted slices are neighbours, or they are planes that cross.
    """

    axis: int
    drawn: int
    cuts: Sequence[tuple[int, int]]
    are_lone: bool


def find_gaps(areas: Mapping[int, int], axis: int) -> Gaps | None:
    """Looks for few painted slices that end abruptly, given each labelled slice's painted area."""
    painted = np.array(sorted(index for index, area in areas.items() if area), int)
    runs = np.split(painted, np.flatnonzero(np.diff(painted) > 1) + 1) if len(painted) else []
    ends, cuts = 0, []
    for run in runs:
        for last, step in ((int(run[0]), -1), (int(run[-1]), 1)):
            if last + step in areas:
                ends += 1
                if areas[last] >= _ABRUPT * max(areas[index] for index in run):
                    cuts.append((last, last + step))
    are_lone = len(runs) == len(painted)
    are_few = len(cuts) > len(painted) if are_lone else False
    are_few |= len(areas) - len(painted) >= max(len(painted), 2)
    return (
        Gaps(axis, len(painted), cuts, are_lone) if are_few and 2 * len(cuts) >= ends > 0 else None
    )


def find_gaps_in_volume(painted: np.ndarray) -> Gaps | None:
    """Does as `find_gaps` for a boolean volume, which may be painted on slices of several axes."""
    areas = [np.count_nonzero(painted, axis=others) for others in ((1, 2), (0, 2), (0, 1))]
    planes = drawn_planes(painted, None, None)[1]
    fewest = min(int(np.count_nonzero(each)) for each in areas)
    do_cross = sum(map(bool, planes)) > 1 and sum(map(len, planes)) < fewest
    cuts = [
        [
            (index, beside)
            for index in (planes[axis] if do_cross else lone_planes(painted, axis))
            for beside in (index - 1, index + 1)
            if 0 <= beside < len(areas[axis]) and areas[axis][beside] < _ABRUPT * areas[axis][index]
        ]
        for axis in range(3)
    ]
    lone = [sorted({index for index, _ in each}) for each in cuts]
    on_lone = np.count_nonzero(painted[cover(lone, painted.shape)])
    if any(lone) and (do_cross or on_lone > 0.5 * np.count_nonzero(painted)):
        axis = max(range(3), key=lambda a: len(lone[a]))
        are_lone = do_cross or not (np.diff(lone[axis]) == 1).any()
        drawn = sum(map(len, planes)) if do_cross else len(lone[axis])
        return Gaps(axis, drawn, cuts[axis], are_lone)
    axis = min(range(3), key=lambda a: np.count_nonzero(areas[a]))
    return find_gaps(dict(enumerate(areas[axis].tolist())), axis)


def are_unlabelled(
    gaps: Gaps, slices: Mapping[int, np.ndarray] | np.ndarray, source: Source, path: Path
) -> bool:
    """Whether blank slices are unlabelled. It refuses labels whose image does not show that.

    Args:
        gaps: The blank slices in question.
        slices: The class indices of the slices along their axis, with 0 for the background.
        source: The image.
        path: The labels, for the message.
    """
    image, remaining = LazyVolume(source), []
    for painted, blank in gaps.cuts[:: 1 + len(gaps.cuts) // _MAX_PICTURES]:
        classes = slices[painted]
        if gaps.are_lone and np.mean(classes > 0) > _FILLED and len(distinct(classes)) > 2:
            return True  # Cells or layers that fill one slice do not vanish on the next.
        largest = np.bincount(classes[classes > 0]).argmax()
        (own, noise), (beside, _) = (
            _measure_contrast(image[(slice(None),) * gaps.axis + (index,)], classes, largest)
            for index in (painted, blank)
        )
        if (np.abs(own) > _VISIBLE * noise).any():
            remaining.append(beside @ own / (own @ own))
    if remaining and gaps.are_lone and np.median(remaining) > 0.5:  # The object goes on.
        return True
    # An object that seems to end may have moved, in a video or between far-apart slices.
    may_move = source.geometry.time_axis == gaps.axis or (gaps.are_lone and gaps.drawn > 1)
    if remaining and max(remaining) < 0.5 and not may_move:
        return False
    raise InputError(
        f"{path} is drawn on only {gaps.drawn} of {source.shape[gaps.axis]} slices, and stops "
        "short of the blank ones. Pass --sparse_labels if those are unlabelled, or "
        "--nosparse_labels if they are background."
    )


def refuse_scribbles(
    slices: Mapping[int, np.ndarray], axis: int, objects: int, source: Source, path: Path
) -> None:
    """Refuses thin strokes on a background of 0, unless they trace thin objects in the image."""
    sizes = np.delete(source.geometry.spacing or (1, 1, 1), axis)
    if sizes.max() > 3 * sizes.min():  # Across thick slices, whole objects are a few pixels wide.
        return
    if not look_like_strokes((classes > 0 for classes in slices.values()), objects):
        return
    image, painted = LazyVolume(source), [index for index in slices if slices[index].max() > 0]
    are_visible: dict[int, list[bool]] = {}
    for index in painted[:: 1 + len(painted) // _MAX_PICTURES]:
        picture, classes = image[(slice(None),) * axis + (index,)], slices[index]
        for each in np.unique(classes[classes > 0])[:_MAX_SLICES]:
            contrast, noise = _measure_contrast(picture, classes, each)
            are_visible.setdefault(each, []).append(bool((abs(contrast) > _VISIBLE * noise).any()))
    if np.mean([np.mean(each) >= 0.5 for each in are_visible.values()]) < 0.75:
        raise ScribblesError(
            f"{path} holds thin strokes that look like the image around them. If they are "
            "scribbles, pass --unlabelled_id=0; the background then needs strokes of its own. If "
            "the zeros are background, pass --unlabelled_id=-1."
        )


def _measure_contrast(
    picture: np.ndarray, classes: np.ndarray, index: int | np.integer
) -> tuple[np.ndarray, np.ndarray]:
    """Returns by channel a class's mean less that of the background around it, and their spread."""
    import cv2

    inside, brush = classes == index, np.ones((2 * _RING + 1,) * 2, np.uint8)
    ring = (cv2.dilate(np.ascontiguousarray(inside, np.uint8), brush) > 0) & (classes == 0)
    within, around = (
        picture[each].astype(float) for each in (inside, ring if ring.any() else inside)
    )
    return within.mean(0) - around.mean(0), np.sqrt((within.var(0) + around.var(0)) / 2)


def look_like_strokes(slices: Iterable[np.ndarray], objects: int) -> bool:
    """Whether boolean slices are painted with a thin brush, rather than filled."""
    painted = [each for each in slices if each.any()]
    painted = painted[:: 1 + len(painted) // _MAX_SLICES]
    # Vessels and cracks are thin too, but are usually one class.
    if not painted or np.mean([each.mean() for each in painted]) > (0.25 if objects > 1 else 0.02):
        return False
    import cv2

    in_strokes = total = 0
    for each in painted:
        marks = np.pad(each, 1).astype(np.uint8)
        count, numbered = cv2.connectedComponents(marks)
        pieces, depths = numbered[marks > 0].astype(np.intp), np.zeros(count, np.float32)
        np.maximum.at(depths, pieces, cv2.distanceTransform(marks, cv2.DIST_L2, 3)[marks > 0])
        widths, areas = 2 * depths - 0.9, np.bincount(pieces, minlength=count)
        is_stroke = (areas > 2.5 * widths**2) & (widths <= max(3.5, 0.04 * max(each.shape)))
        in_strokes, total = in_strokes + areas[is_stroke].sum(), total + areas.sum()
    return bool(in_strokes > 0.7 * total)
