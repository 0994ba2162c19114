"""Views: a network for single slices can also look at a volume along its other two axes.

A view is named by the grid's axis that it cuts. Side views have the slices resampled to the pixels'
own distance, so that objects have the same size in all of them.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from blr_keras.data import Labels
from blr_keras.pipeline.regrid import Regridding
from blr_keras.pipeline.slices import S

MAIN = 0


@dataclasses.dataclass(frozen=True)
class Plane:
    """A labelled plane, with the grid's axes and at the input's resolution.

    Attributes:
        view: The grid's axis that it cuts.
        position: Where it cuts that axis, from 0 to 1.
        classes: Its class indices, or -1 where it is unlabelled.
    """

    view: int
    position: float
    classes: np.ndarray


def has_several_axes(labels: Labels) -> bool:
    """Whether planes were labelled on more than one axis."""
    return sum(map(bool, labels.planes.values())) > 1


def list_planes(labels: Labels, regridding: Regridding) -> list[Plane]:
    """Returns an input's labelled planes of all axes."""
    planes = []
    for axis, indices in labels.planes.items():
        view, length = regridding.order.index(axis), regridding.input_shape[axis]
        for index in indices:
            shape = [1 if each == axis else n for each, n in enumerate(regridding.input_shape)]
            classes = np.full(shape, -1, np.int16)
            by_slice = np.moveaxis(classes, labels.axis, 0)
            if axis == labels.axis:
                by_slice[0] = labels.slices[index]
            else:
                for place, mask in labels.slices.items():
                    by_slice[place] = mask.take([index], axis - (axis > labels.axis))
            position = (index + 0.5) / length
            position = 1 - position if axis in regridding.flips else position
            planes.append(Plane(view, position, regridding.reorient(classes).squeeze(view)))
    return planes


def turn(volume: S, view: int, regridding: Regridding) -> S:
    """Returns a volume at the working size as the slices of a view."""
    if view == MAIN:
        return volume
    return volume.resized_in_depth(regridding.cubic_depth).reoriented(_order(view), ())


def predict(
    predict_view: Callable[[S, int], S], volume: S, views: Sequence[int], regridding: Regridding
) -> S:
    """Returns the mean of some views' probabilities, as the grid's slices.

    Args:
        predict_view: Takes the slices of a view and that view, and returns their probabilities.
        volume: The network's input.
        views: The views to take.
        regridding: How the input came to the grid.
    """
    found = []
    for view in views:
        slices = predict_view(turn(volume, view, regridding), view)
        if view != MAIN:
            slices = slices.reoriented(np.argsort(_order(view)).tolist(), ())
            slices = slices.resized_in_depth(regridding.shape[0])
        found.append(slices)
    return found[0] if len(found) == 1 else found[0].map(_average, *found[1:]).cached()


def _order(view: int) -> tuple[int, ...]:
    return view, *(axis for axis in range(3) if axis != view)


def _average(*probabilities: Any) -> tf.Tensor:
    return tf.add_n(probabilities) / len(probabilities)
