"""Removing an object and joining two, with one click. Both are kept with the paint, as labels."""

import math

import cc3d
import numpy as np
from scipy import ndimage
from skimage import draw, segmentation

from blr_keras.data.memory import require_memory
from blr_keras.errors import InputError
from blr_keras.viewer.painting.drawing import Drawing
from blr_keras.viewer.painting.snapshot import Plane, Removal, Voxel, pack
from blr_keras.viewer.results.result import Corrected

_FIRST_REACH = 32  # In voxels around the click. It doubles until the object fits.
# In pixels. Without it, a run that finds the object a little larger would leave a hollow shell.
_MARGIN = 2
_DAB = 2.5  # The radius of the paint that marks a removal, in pixels.
_BYTES_PER_VOXEL = 24


def remove_object(
    drawing: Drawing, masks: Corrected, voxel: Voxel, axis: int, time_axis: int | None
) -> None:
    """Removes the object at a voxel, and paints a dab of Background on it, on a slice of `axis`."""
    box, is_object = _find_object(masks, voxel, time_axis)
    corner = tuple(int(each.start) for each in box)
    reach = [0 if x == time_axis else 1 if x == axis else _MARGIN for x in range(3)]
    is_near = ndimage.maximum_filter(is_object, [2 * each + 1 for each in reach])
    inside = is_object | (is_near & (masks.classes[box] == 0))
    own = np.argwhere(is_object) + corner
    dab = own[(own[:, axis] == voxel[axis]) & (np.linalg.norm(own - voxel, axis=1) <= _DAB)]
    drawing.remove(Removal(voxel, corner, inside.shape, pack(inside)), dab, axis)


def join_objects(
    drawing: Drawing, masks: Corrected, voxel: Voxel, axis: int, time_axis: int | None
) -> None:
    """Joins the object at a voxel to the nearest other one of its class, on a slice of `axis`.

    A line is painted from the middle of one to the middle of the other, by way of the voxel. Later
    runs will hardly miss those middles, and whichever objects they find there are joined too.
    """
    plane, pixel = Plane(axis, voxel[axis]), tuple(np.delete(voxel, axis))
    classes, (box, is_object) = masks.classes[plane.key], _find_object(masks, voxel, time_axis)
    is_own = np.zeros(classes.shape, bool)
    is_own[box[:axis] + box[axis + 1 :]] = is_object.take(voxel[axis] - box[axis].start, axis)
    others = np.argwhere((classes == classes[pixel]) & ~is_own)
    if not len(others):
        raise InputError("This slice has no other object of that class. Go to one that shows both.")
    nearest = tuple(others[np.square(others - pixel).sum(axis=1).argmin()])
    values = classes
    if masks.objects is not None and masks.objects[voxel]:
        values = masks.objects[plane.key]
    line, middles = [np.transpose(draw.line(*pixel, *nearest))], []
    for start in (pixel, nearest):
        region = segmentation.flood(values, start)
        depths = ndimage.distance_transform_edt(np.pad(region, 1))[1:-1, 1:-1]
        middles.append(np.unravel_index(depths.argmax(), depths.shape))
        inwards = np.transpose(draw.line(*start, *middles[-1]))
        line.append(inwards[region[*inwards.T]])
    first, second = np.insert(middles, axis, plane.position, axis=1).tolist()
    voxels = np.insert(np.concatenate(line), axis, plane.position, axis=1)
    drawing.join((tuple(first), tuple(second)), voxels, int(classes[pixel]), axis)


def _find_object(
    masks: Corrected, voxel: Voxel, time_axis: int | None
) -> tuple[tuple[slice, ...], np.ndarray]:
    """Returns a box that holds the object at a voxel with its margin, and the object in that box.

    In a class that is not one of objects, an object is all that is connected, within one frame.
    """
    if not (number := masks.classes[voxel]):
        raise InputError("There is no object at that place. Click on one in the masks.")
    own = 0 if masks.objects is None else masks.objects[voxel]
    reach = np.array([0 if x == time_axis and not own else _FIRST_REACH for x in range(3)])
    while True:
        low, high = np.maximum(voxel - reach, 0), np.minimum(voxel + reach + 1, masks.classes.shape)
        box, needed = tuple(map(slice, low, high)), _BYTES_PER_VOXEL * math.prod(high - low)
        require_memory(needed, "Finding all of that object", "Paint over it instead.")
        if own and masks.objects is not None:
            is_object = masks.objects[box] == own
        else:
            pieces = cc3d.connected_components(masks.classes[box] == number)
            is_object = pieces == pieces[*(voxel - low)]
        found = np.argwhere(is_object) + low
        fits = np.abs(found - voxel).max(axis=0) <= (reach - _MARGIN).clip(min=0)
        if fits.all() and (not own or len(found) >= masks.sizes[own]):
            return box, is_object
        reach[~fits | fits.all()] *= 2  # If it all fits, the object has a further part somewhere.
