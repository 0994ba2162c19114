"""Decides whether the ids of labels stand for classes, or each for one object.

Instances are many of a kind: each in one convex piece, of like size, and alike in the image.
Classes must look different to be learnt, and come in all shapes and sizes.
"""

from collections.abc import Iterable, Iterator

import cc3d
import numpy as np

from blr_keras.data.geometry import Geometry

KINDS = ("auto", "classes", "instances")
MAX_CLASSES = 255
_FEWEST, SEVERAL, MANY = 3, 6, 12  # Of ids. The fewer there are, the more alike they must look.
_CROWDED = 80  # No atlas of organs has this many on one slice.
_ONE_PIECE, _CONVEX, _EVEN = 0.75, 0.84, 0.25  # The least of the three measures of likeness.
_PATIENT_MM = 0.3  # Voxels of this size, with a stated position, are a patient's.
_MOST_OBJECTS, _RING = 400, 3  # Objects to look at on a slice, and pixels around them.

# A slice's ids, 0 for the background, and its (H, W, C) image if there is one.
Sample = tuple[np.ndarray, np.ndarray | None]


def choose_kind(count: int, samples: Iterable[Sample], geometry: Geometry) -> tuple[bool, str]:
    """Returns whether labels are instances, and the reason in words.

    Args:
        count: Number of ids, but for the background's.
        samples: A few labelled slices. They are not read if the count decides.
        geometry: The image's geometry.
    """
    # Those are what people give a handful of classes: animals in a clip, or organs.
    is_patient = geometry.affine is not None and all(
        size and size >= _PATIENT_MM for size in geometry.sizes("mm")
    )
    is_clip = geometry.time_axis is not None
    fewest = MANY if is_patient or geometry.is_photograph else SEVERAL if is_clip else _FEWEST
    if count < fewest:
        return False, f"{count} ids are too few to be taken for objects" * (count > 2)
    samples = list(samples)
    is_blind = all(picture is None for _, picture in samples)
    if is_blind and count < (_CROWDED if is_patient else MANY):
        return False, f"{count} ids are too few to be taken for objects"
    by_slice = [list(_measure_shapes(ids)) for ids, _ in samples]
    areas, pieces, solidities = np.array([row for rows in by_slice for row in rows]).T
    if np.mean(pieces == 1) < _ONE_PIECE:
        return False, f"many of the {count} ids have several pieces on a slice"
    if count > MAX_CLASSES or max(map(len, by_slice)) >= _CROWDED:
        return True, f"{count:,} ids, each in one piece, are too many for classes"
    if np.average(solidities, weights=areas) < _CONVEX:
        return False, f"the {count} ids are layers or winding shapes"
    if areas.mean() ** 2 < _EVEN * np.square(areas).mean():
        return False, f"the {count} ids differ widely in size"
    looks = [_measure_looks(ids, picture) for ids, picture in samples if picture is not None]
    if looks:
        between, within, contrast = np.mean(looks, axis=0)
        if count < SEVERAL:
            are_alike = between < min(0.6 * within, 0.75 * contrast) and contrast > within / 2
        else:
            are_alike = between <= max(1.5 * within, 0.4 * contrast * (count >= MANY))
        if not are_alike:
            return False, f"the {count} ids do not look alike in the image"
    return True, f"the {count} ids are alike, and each is one compact piece"


def _measure_shapes(ids: np.ndarray) -> Iterator[tuple[int, int, float]]:
    """Yields each id's area, its number of pieces, and the fraction of its hull that it fills."""
    import cv2
    from scipy import ndimage

    boxes = [(id_, box) for id_, box in enumerate(ndimage.find_objects(ids), 1) if box]
    for id_, box in boxes[:: 1 + len(boxes) // _MOST_OBJECTS]:
        inside = (ids[box] == id_).astype(np.uint8, order="C")
        hull = cv2.fillConvexPoly(inside.copy(), cv2.convexHull(cv2.findNonZero(inside)), (1,))
        is_layer = inside.shape[0] == ids.shape[0] or inside.shape[1] == ids.shape[1]
        area, pieces = int(inside.sum()), int(cc3d.connected_components(inside).max())
        yield area, pieces, 0 if is_layer else area / hull.sum()


def _measure_looks(ids: np.ndarray, picture: np.ndarray) -> np.ndarray:
    """Returns the spread of the objects' means, that within objects, and their contrast."""
    import cv2

    inside, brush = ids > 0, np.ones((2 * _RING + 1,) * 2, np.uint8)
    owners, values = ids[inside], picture[inside].astype(float)
    sums = np.stack([np.bincount(owners, channel) for channel in values.T], axis=1)
    means = sums[owners] / np.bincount(owners)[owners, None]
    ring = (cv2.dilate(np.ascontiguousarray(inside, np.uint8), brush) > 0) & ~inside
    contrast = values.mean(0) - (picture[ring] if ring.any() else values).mean(0)
    return np.linalg.norm([means.std(0), (values - means).std(0), contrast], axis=1)
